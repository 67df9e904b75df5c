"""Counting, for each item, the influencers who acted on it, and keeping their events as proof.

Read `tally.py` first. This package may import `graphs` and `kernels`, but no other algorithm.
"""
