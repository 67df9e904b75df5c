"""The queries that show a model of communities itself, rather than recommend with it.

Read `affinity.py` first. This package may import `queries.common`, but not the other kinds of
query.
"""
