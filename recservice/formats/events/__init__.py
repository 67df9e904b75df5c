"""RecService's own Event and Follow records, in protobuf or JSON.

Read `parsing.py` first: its kernel parses and validates every event. It reads plain JSON with
`fast_json.py`, and `general_json.py` rewrites any other JSON as protobuf. `encoding.py` writes
protobuf. This package imports `kernels` and `v1`. It imports no other part of `formats`.
"""
