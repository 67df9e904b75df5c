"""The data that queries read, and the rules for who may see which part of it.

- `snapshot/`: follows and models that were built offline, in immutable, versioned files.
- `realtime/`: a sliding window of recent events, in memory.
- `catalog/`: the records that say what each item is, and which accounts are hidden.
- `network/`: the snapshot's follows combined with live follows, blocks and erasures.
- `visibility.py`: what one user may be shown. Read this first.
- `influencers.py`: the accounts whose events count for a user.

Each of these imports only those listed above it, and the first three do not import each other.
Outside this package they import `storage`, `kernels`, `limits`, `times` and `errors`.
"""
