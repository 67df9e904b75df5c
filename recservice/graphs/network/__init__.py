"""The follow graph as it is now: the snapshot's contexts with live follows, blocks and erasures.

A *context* is a named set of weighted edges from users to accounts, such as follows or blocks. Read
`scope.py` first, then `user_follows.py`. Queries see this data through `graphs/visibility.py`, so
that its rules are applied in one place. Within `graphs`, this package imports `snapshot` and
`realtime`.
"""
