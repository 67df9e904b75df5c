"""Support for the change records that Debezium captures from a database table.

Read `records.py` first, for the shape of those records. `checks.py` detects when the events may no
longer match the table. This package imports the mapping's `paths`, `settings` and `parsers`.
"""
