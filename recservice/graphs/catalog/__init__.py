"""The catalog: what each item is, and which accounts are hidden or unlisted.

Read `records.py` first, then `table.py`, which holds the winning record of each id in a few
`piece.py` indexes. `catalog.py` joins the tables of items and of accounts. Queries see this data
through `graphs/visibility.py` and `item_filter.py`. Within `graphs`, this package imports nothing.
"""
