"""What text ids, and weights with decay and a window, cost beside the plain query."""

import math
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from recservice.node.service import NodeService
from tools.benchmark.bench import Bench, Figure, by_turns, own_process
from tools.benchmark.in_process import snapshots
from tools.benchmark.in_process.engine import ready_node
from tools.benchmark.served import service

_PREFIX = "id-"
_WINDOW = timedelta(days=36_500)  # It takes no event away, so the query has no less to do.


def _write_as_text(bench: Bench, texts: Bench) -> None:
    for name in ("follows.parquet", "events.parquet"):
        table = pq.read_table(bench.workload / name)
        for number in (0, 1):
            digits = table[number].cast(pa.large_string())
            prefix, nothing = (pa.scalar(each, digits.type) for each in (_PREFIX, ""))
            ids = pc.binary_join_element_wise(prefix, digits, nothing)
            table = table.set_column(number, table.column_names[number], ids)
        pq.write_table(table, texts.workload / name)
    for name in ("events.i64", "queries.i64"):
        (texts.workload / name).symlink_to((bench.workload / name).resolve())


def shapes(bench: Bench) -> Iterator[Figure]:
    folder = bench.scratch / "texts"
    texts = replace(bench, workload=folder, scratch=folder, id_prefix=_PREFIX)
    folder.mkdir()
    with own_process() as process:
        process.submit(_write_as_text, bench, texts).result()
    for figure in (*snapshots.build(texts), *service.publish(texts)):
        yield Figure(f"Text ids: {figure.case}", figure.value, figure.unit)
    with ExitStack() as running:
        nodes = [running.enter_context(ready_node(each, each.data)) for each in (bench, texts)]
        graph = nodes[1].status().graphs[0]
        yield Figure("Text ids: Memory", graph.size_bytes / graph.events, "B an edge")
        plain, text = (
            {
                name: partial(call, deadline=math.inf)
                for name, call in NodeService(node).calls.items()
            }
            for node in nodes
        )
        window, weights = {"window": _WINDOW}, {"reply": 2, "repost": 3}
        weighted = {**window, "action_weights": weights, "half_life": timedelta(hours=1)}
        for method, requests, fields, case in (
            ("Recommend", Bench.recommend_requests, weighted, "weights, decay and a window"),
            ("SocialProof", Bench.proof_requests, window, "a window"),
        ):
            sides = {
                "": (plain[method], requests(bench)),
                "text ids": (text[method], requests(texts)),
                case: (plain[method], requests(bench, **fields)),
            }
            micros, counts = by_turns(sides, turn=1000, passes=3)
            if counts["text ids"] != counts[""]:
                raise RuntimeError(f"{method} counts differently with text ids.")
            for name in list(sides)[1:]:
                ratio = micros[name].mean() / micros[""].mean()
                yield Figure(f"{method} with {name}, time against plain", ratio, "times", None, 1.5)
    shutil.rmtree(folder)
