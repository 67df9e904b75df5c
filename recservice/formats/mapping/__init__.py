"""Reads a team's own records as events or follows, through a field mapping.

Read `settings.py` first, for what a mapping can say, and then `mapper.py`. `parsers/` turns bytes
into dicts, and `debezium/` handles change records. From the rest of `formats`, this package imports
only `events.encoding` and `framing`.
"""
