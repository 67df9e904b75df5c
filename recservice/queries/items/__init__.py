"""The queries about items. Each algorithm has a file whose name begins with `by_`.

Read `top_items.py` first: it is the last stage of every query that chooses items. This package may
import `queries.common`, but not the other kinds of query.
"""
