"""Coordination between nodes: who is a member, who holds each partition, and who emits for it.

Read `coordinator.py` first: it defines the store that `zookeeper/` and `local.py` implement. On top
of it, `membership.py` assigns partitions, `standing_registry.py` lists the standing queries, and
`leases.py` decides which node emits their candidates.

It imports `log` and `graphs` for the types of log positions, and `storage`, `v1` and `errors`.
"""
