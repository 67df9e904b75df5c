"""`recservice evaluate`: comparing the algorithms offline, and measuring what was served.

Read `studies.py` first. It splits the data with `splits.py`, serves the past from a temporary node,
and scores the answers with `scores.py`. `feedback.py` measures logged impressions, and `report.py`
formats both kinds of result. This package imports `node`, `offline` and the packages below them,
and no transport: it calls the node's service in process.
"""
