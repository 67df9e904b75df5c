"""Standing queries: checking them, matching events against them, and backtesting them.

Read `matching.py` first. For each item in a batch it gathers the events (`item_history.py`), sorts
out those who acted (`actors.py`), lists their followers who might match (`audience.py`), evaluates
each user (`pair_matching.py`) and serializes the candidates (`candidates.py`). `validation.py`
checks a query, and `pattern.py` converts it for the kernels. `backtest.py` runs the same matcher
over all retained events.

There are no sockets, threads or clock here: `node.emission` runs the queries and sends their
candidates. This package imports `queries`, `graphs`, `kernels`, the generated messages and the
small top-level modules.
"""
