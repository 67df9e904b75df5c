"""The queries about accounts. Most of them walk the follow graph, so they need all of it.

Read `who_to_follow.py` first. This package may import `queries.common`, but not the other kinds of
query.
"""
