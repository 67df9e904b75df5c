"""`recservice build` on one machine: from rows of follows to a context in the snapshot.

Read `context.py` first. It splits the rows by partition with `spill.py`, and indexes each partition
with `partition.py`.

This package imports `graphs`, `kernels` and the small top-level modules. `derive` and `spark` build
on it, and it imports neither.
"""
