"""The Python client, blocking and asyncio.

Read `clients.py` first. It turns the operations of `operations/`, which do no I/O, into the methods
of `Client` and `AsyncClient`. Those send each request over a `transport.py`, which is gRPC
(`grpc_transport.py`). `query_files.py` reads standing queries from TOML or JSON.

The package imports only `fields`, `v1`, `limits`, `times` and `errors`, so it loads without NumPy.
The exceptions are `files.py` and `catalog_files.py`, which serve `recservice publish` and import
`formats` and `kernels`.
"""
