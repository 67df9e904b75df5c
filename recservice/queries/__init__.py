"""The queries: plain functions from data and a request to a serialized response.

They use no sockets, threads or clock. Read `table.py` first: it lists every query and algorithm.
`items/`, `accounts/` and `communities/` hold the functions, and `common/` holds what they share.

This package may import `algorithms`, `graphs`, `kernels` and the generated messages.
"""
