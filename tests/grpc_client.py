"""Makes one gRPC call for each line `HOST METHOD USER ITEM`, and prints the line with its outcome."""

import sys

import grpc


def call(address: str, host: str, method: str, user: str, item: str) -> str:
    options = [("grpc.default_authority", host), ("grpc.enable_http_proxy", 0)]
    order = b"" if item == "-" else bytes([0x12, len(item)]) + item.encode()
    metadata = () if user == "-" else (("user", user),)
    with grpc.insecure_channel(address, options) as channel:
        try:
            receipts = channel.unary_stream(f"/shop.Orders/{method}")(order, metadata=metadata, timeout=20)
            return "OK " + b"".join(receipt[2:] for receipt in receipts).decode()
        except grpc.RpcError as error:
            reason = dict(error.trailing_metadata()).get("x-liveway-refusal", "-")
            return f"{error.code().name} {reason!s}"


for line in sys.stdin:
    words = line.split()[:4]
    print(*words, call(sys.argv[1], *words))
