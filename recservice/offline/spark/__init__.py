"""Running builds on Spark, with the same resulting files as on one machine.

Read `build.py` first. `steps.py` has the shuffles, and `session.py` starts Spark.

This package imports `offline.build`, `formats`, `graphs` and `errors`. pyspark is optional, so it
is imported only when a session starts.
"""
