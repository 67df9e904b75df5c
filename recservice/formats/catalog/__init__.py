"""RecService's own ItemRecord and AccountRecord messages, in protobuf.

Read `parsing.py` first: its kernel parses and validates every record of the catalog. `encoding.py`
writes such records, for the sources that are not protobuf. From the rest of `formats`, this package
imports only `events`.
"""
