"""SimClusters: communities in the follow graph, and sparse vectors over them.

Deriving a model takes three steps. Read `similarity.py` (which accounts share followers) first,
then `discovery.py` (communities among those accounts) and `profiles.py` (vectors for users and
accounts). `follows.py` reads a context for those steps, and `quality.py` measures the result.

On a node, `item_vectors.py` computes vectors for items, and `item_vector_index.py` updates them.
Queries go through `scoring.py` and `nearest.py`.

This package may import `algorithms.walks`, `graphs` and `kernels`.
"""
