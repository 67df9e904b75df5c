"""The coordinator on ZooKeeper, through kazoo.

Read `coordinator.py` first, and then `session.py`. From the rest of RecService, this package
imports only `cluster.coordinator` and `errors`.
"""
