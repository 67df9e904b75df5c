"""A node: the process that holds the data in memory, keeps it current, and answers queries from it.

Read `node.py` first: it is the life cycle, which builds the parts, starts their threads and decides
when the node is ready. `service.py` is the service with no transport, from a serialized request to
a serialized response. `ingest` reads the log into memory, `emission` runs standing queries,
`snapshot_watcher.py` swaps snapshot versions, and `reconciler.py` talks to the coordinator.
`data_folder.py` watches the disk, and `rehearsal.py` tries out a start for `--check`.

This package may import `settings` and every package below it. It must not import gRPC or an HTTP
server: `server` adds those. `proxy` reuses some of its modules.
"""
