"""Snapshots: data that is built offline, stored in immutable files, and memory-mapped by nodes.

Each *version* of a snapshot is a manifest that lists *components*. A component is a context
(`context.py`), precomputed suggestions, a model of communities, or a ranker. Read `manifest.py`
first, then `store.py`. The store reaches its files through `backend.py`, which `local.py` and
`remote.py` implement. This package imports nothing else from `graphs`.
"""
