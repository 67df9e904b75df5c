"""Low-level building blocks for compiled code: hash tables, ids, sparse matrices, top-k, protobuf.

A *kernel* is a function that Numba compiles and that runs without the GIL. Read `compiler.py`
first, then `memory.py` and `hash_table.py`, on which every index is built. Of the rest of the
project, this package imports only `errors` and `limits`.
"""
