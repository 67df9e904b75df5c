"""Converting serialized messages to protobuf's JSON mapping, in a kernel.

Protobuf's own converter is Python, and takes ten times as long as the query whose answer it writes.
Read `converter.py` first. `schema.py` turns a descriptor into a table for the kernel, and
`values.py` writes single values.
"""
