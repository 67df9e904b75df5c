"""The event log: topics of records, as bytes, on Kafka or embedded in SQLite.

Read `base.py` first: it defines the interface that `kafka/` and `embedded.py` implement.
`resuming.py` and `window.py` work on either log, and decide where reading starts.
A server uses the embedded log through `late_deletion.py`, which puts off what `trim` deletes.

It imports `graphs`, `kernels`, `v1` and the top-level modules such as `errors`. Only `window.py`
imports `formats`, to count the events in a sample of records.
"""
