"""Reading the log into memory. Each graph, context and part of the catalog has an ingester.

Read `ingester.py` first: it is the base class, and `freshness.py` tracks how far an ingester has
read. `events.py` fills a graph, saves it, and hands its batches to standing queries (`backlog.py`).
`follows.py` and `erasures.py` save no data and replay their topics at each start (`replaying.py`).
`tally.py` checks that a replay misses nothing. `catalog.py` reads and saves the records of items
and accounts, and `live_network.py` joins those three with the snapshot.

Of `node`, this package imports only `problems`, `publishing` and `workers`. It also imports
`settings`, `algorithms`, `cluster`, `log` and the packages below `log`.
"""
