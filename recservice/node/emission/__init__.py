"""Running standing queries on a node, and delivering their candidates through the log.

Read `emitter.py` first. It evaluates each batch of events, and `candidate_producer.py` appends the
resulting candidates to the log. `subscription.py` reads them back for `Subscribe`, and
`standing_queries.py` adds, lists and removes queries. The matching itself is in `standing`.

Of `node`, this package imports `ingest`, `reconciler` and `problems`. It also imports `standing`,
`cluster`, `log`, `graphs`, `kernels`, the generated messages and the small top-level modules.
"""
