"""A service that is traced by OpenTelemetry's own SDK. It passes each request on to the URL that it is given.

It prints its address, and then a line of JSON for each span that ends.
"""

import sys
import urllib.request
from collections.abc import Iterable
from wsgiref.simple_server import make_server
from wsgiref.types import StartResponse, WSGIEnvironment

from opentelemetry import trace
from opentelemetry.instrumentation.urllib import URLLibInstrumentor
from opentelemetry.instrumentation.wsgi import OpenTelemetryMiddleware
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor


def pass_on(_: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    with urllib.request.urlopen(sys.argv[1], timeout=20) as response:
        body = response.read()
    start_response("200 OK", [("content-length", str(len(body)))])
    return [body]


provider = TracerProvider()
exporter = ConsoleSpanExporter(formatter=lambda span: span.to_json(indent=None) + "\n")
provider.add_span_processor(SimpleSpanProcessor(exporter))
trace.set_tracer_provider(provider)
URLLibInstrumentor().instrument()

with make_server("127.0.0.1", 0, OpenTelemetryMiddleware(pass_on)) as server:
    print(f"listening on 127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
