"""SimClusters: communities in the follow graph, and sparse vectors over them.

Deriving a model takes three steps. Read `similarity.py` (which accounts share followers) first,
then `discovery.py` (communities among those accounts) and `profiles.py` (vectors for users and
accounts). `follows.py` reads a context for those steps, and `quality.py` measures the result.

On a node, `engagement.py` computes items' vectors from events, and `items.py` keeps them current.
Queries go through `scoring.py` and `nearest.py`.

This package may import `algorithms.walks`, `graphs` and `kernels`.
"""
