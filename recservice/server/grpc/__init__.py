"""The gRPC port. Two libraries can serve it, and the setting `grpc_server` chooses one.

Read `methods.py` first: it has everything that does not depend on the library. `grpcio_server.py`
is the default. `h2corn_server.py` is faster, and needs `asgi.py`, since h2corn speaks only HTTP/2.
"""
