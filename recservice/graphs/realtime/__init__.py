"""Real-time graphs: a sliding window of events (user, item, action, time), indexed in memory.

As in GraphJet, a graph is a queue of segments, and the oldest segment is dropped whole. Read
`graph.py` first, then `segment.py`, and `edges.py` for the memory layout. Queries read a
`GraphView` (`view.py`) through `runs.py` and `item_index.py`. This package imports nothing else
from `graphs`.
"""
