"""Turns log records and input files into columns of events and follows.

    decoding.py   log records to events; read this first
    events/       RecService's own Event and Follow records, in protobuf or JSON
    catalog/      its own ItemRecord and AccountRecord; `catalog_decoding.py` decodes their topics
    mapping/      a team's own records (JSON, Avro, protobuf, Debezium), through a field mapping
    files/        CSV, JSON Lines and Parquet files

It imports `graphs`, `kernels`, `v1` and the top-level modules such as `errors`. It knows nothing of
the log that the records come from.
"""
