"""Random walks and the scores built on them, on the follow graph and on real-time graphs.

On the follow graph, a walk needs every partition of a context. Start with `account_scores.py`,
which has the algorithms of WhoToFollow. It builds on `circle.py` (the random walk), `subgraph.py`
and `followers.py` (reading edges), and `vertices.py` (lists of accounts).

On a real-time graph, start with `item_salsa.py`. Each of its steps is a draw by `neighbours.py`,
from the entries that `adjacency.py` finds.

Every walk asks a `Visibility` where it may go. This package imports only `graphs` and `kernels`.
"""
