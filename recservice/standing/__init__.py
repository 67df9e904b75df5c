"""Standing queries: checking them, matching events against them, and backtesting them.

Read `matching.py` first. For each item in a batch it gathers the events (`item_history.py`), lists
the users who might match (`audience.py`), evaluates each user (`pair_matching.py`) and serializes
the candidates (`candidates.py`). `validation.py` checks a query, and `pattern.py` converts it for
the kernels.

There are no sockets, threads or clock here: `node.emission` runs the queries and sends their
candidates. This package imports `queries`, `graphs`, `kernels`, the generated messages and the
small top-level modules.
"""
