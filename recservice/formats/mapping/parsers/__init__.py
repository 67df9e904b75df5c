"""Parses a team's own JSON, Avro and protobuf records into dicts, and calls the schema registry.

Read `record_parser.py` first. This package imports the mapping's `settings` and `values`, and
`formats.framing`. `avro.py` and `registry_client.py` need the extra `avro`, so they are imported
only once a registry is set.
"""
