"""Who counts for whom right now: the snapshot's contexts under live follows, blocks and erasures.

Every query sees the network through `visibility`, so these rules are applied in one place.
"""
