"""The algorithms, as plain functions of graphs. They know nothing of requests or of protobuf.

- `counting/` scores items by the influencers who acted on them. Read its `tally.py` first.
- `walks/` has the random walks, over follows and over events.
- `communities/` is SimClusters.
- `ranking/` has the learned ranker for accounts, which combines walks and communities.

They may import `graphs`, `storage` and `kernels`.
"""
