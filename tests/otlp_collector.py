"""An OTLP/HTTP collector that decodes what it gets with the opentelemetry-proto package.

It prints its address, and then a line of JSON for each export. Given a PEM file, it speaks TLS.
"""

import gzip
import json
import ssl
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from google.protobuf.json_format import MessageToDict  # type: ignore[import]
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

MESSAGES = {"/v1/traces": ExportTraceServiceRequest, "/v1/metrics": ExportMetricsServiceRequest}
printing = threading.Lock()


class Collector(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["content-length"]))
        if self.headers["content-encoding"] == "gzip":
            body = gzip.decompress(body)
        headers = {name.lower(): value for name, value in self.headers.items()}
        export = {"headers": headers, **MessageToDict(MESSAGES[self.path].FromString(body))}
        with printing:
            print(json.dumps(export), flush=True)

        self.send_response(200)
        self.send_header("content-length", "0")
        self.end_headers()


with ThreadingHTTPServer(("127.0.0.1", 0), Collector) as server:
    if len(sys.argv) > 1:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(sys.argv[1])
        server.socket = context.wrap_socket(server.socket, server_side=True)
    print(f"listening on 127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
