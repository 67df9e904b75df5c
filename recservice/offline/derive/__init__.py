"""`recservice derive`: components of the snapshot that are computed from a context.

Read `component.py` first, which has what all jobs share. The jobs are in `walk_jobs.py`,
`community_job.py`, `ranker_job.py` and `real_graph.py`. `runners.py` says where their tasks run.

This package imports `offline.build`, `offline.spark`, `queries`, `algorithms`, `formats`, `graphs`,
`kernels` and the small top-level modules.
"""
