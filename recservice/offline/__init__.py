"""Batch jobs that add a version to the snapshot.

`build` makes a context from a file of follows; read it first. `derive` computes further components
from a context, and `spark` runs the steps of both on Spark.

This package may import `queries` and the packages below it. Precomputing calls the same code that
serves queries, so the two give the same answers.
"""
