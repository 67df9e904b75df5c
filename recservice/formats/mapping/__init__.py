"""Reads a team's own records as events or follows, through a field mapping.

Read `settings.py` first, for what a mapping can say, and then `mapper.py`. The `catalog_` files do
the same for the records of items and accounts: start with `catalog_mapper.py`. `parsers/` turns
bytes into dicts, and `debezium/` handles change records. From the rest of `formats`, this package
imports only `framing` and the two modules `encoding`.
"""
