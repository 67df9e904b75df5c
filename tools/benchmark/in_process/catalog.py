"""What the catalog, blocks both ways and filters cost a query, and what the catalog takes."""

import json
import math
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from recservice.formats.catalog.encoding import RecordColumns, encode_records
from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.formats.events.encoding import NO_TIME, FollowColumns, encode_follows
from recservice.graphs.catalog.table import RecordTable
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.compiler import I64
from recservice.kernels.texts import texts_from_arrow, texts_from_list
from recservice.limits import ITEMS
from recservice.node.node import running
from recservice.node.service import NodeService
from recservice.offline.build.context import BuildOptions, build_context
from recservice.settings.schema import Settings
from recservice.v1.catalog_pb2 import AUDIENCE_FOLLOWERS, ItemRecord
from recservice.v1.events_pb2 import PublishRequest
from tools.benchmark.bench import Bench, Figure, by_turns, own_process
from tools.benchmark.in_process.engine import ready_node, resident_bytes

BUILT_BLOCKS, LIVE_BLOCKS = 1_000_000, 100_000
HALF = {"any_tags": ["media:0"], "max_per_author": 2}
ONE_PERCENT = {"any_tags": ["lang:0"]}

_TAG_VALUES = {"media": 2, "lang": 100, "topic": 10_000}  # Each item has one value of each.
_FOR_FOLLOWERS = 0.1
_BATCH, _JSON_RECORDS = 50_000, 200_000
_TURN, _PASSES = 250, 6
_WAIT = PublishRequest(catalog=ITEMS, wait=True).SerializeToString()


def workload_items(bench: Bench) -> I64:
    """A row for each item, in order of time: its first event, whose user is its author."""
    events = bench.events()
    return events[np.sort(np.unique(events[:, 1], return_index=True)[1])]


def item_records(items: I64, random: np.random.Generator) -> bytes:
    """A PublishRequest with a record for each of these rows of `workload_items`."""
    count, kinds = len(items), len(_TAG_VALUES)
    prefixes = pa.array([f"{name}:" for name in _TAG_VALUES] * count)
    values = pa.array(random.integers(list(_TAG_VALUES.values()), size=(count, kinds)).ravel())
    columns = RecordColumns(
        texts_from_arrow(pa.array(items[:, 1])),
        texts_from_arrow(pa.array(items[:, 0])),
        items[:, 3].copy(),
        texts_from_arrow(pc.binary_join_element_wise(prefixes, values.cast(pa.string()), "")),
        kinds * np.arange(count + 1),
        AUDIENCE_FOLLOWERS * (random.random(count) < _FOR_FOLLOWERS),
        np.zeros(count, np.bool_),
        np.full(count, NO_TIME),
        np.zeros(count, np.bool_),
    )
    return encode_records(columns, ITEMS).data.tobytes()


def random_blocks(bench: Bench, count: int, random: np.random.Generator) -> list[pa.Array]:
    """Those who follow many block most and are blocked most, just as they ask most."""
    users = pq.read_table(bench.workload / "follows.parquet", columns=["user"])["user"].to_numpy()
    return [pa.array(random.choice(users, count)).cast(pa.large_string()) for _ in range(2)]


def settings_with_blocks(bench: Bench, folder: Path, random: np.random.Generator) -> Settings:
    shutil.copytree(bench.snapshots, folder / "snapshots", copy_function=os.link)
    shutil.copytree(bench.data, folder / "data")
    users, others = random_blocks(bench, BUILT_BLOCKS, random)
    batch = pa.record_batch({"user": users, "influencer": others, "weight": np.ones(len(users))})
    options = BuildOptions(context="blocks", excluding=True)
    build_context([batch], SnapshotStore(folder / "snapshots"), options)
    return Settings.model_validate(
        {
            "snapshots": folder / "snapshots",
            "data": folder / "data",
            "graphs": {"engagements": {"max_events": bench.event_count}},
            "contexts": {"blocks": {"both_ways": True}},
            "catalog": {"unknown": "hide"},
        }
    )


def _fill(api: NodeService, bench: Bench, random: np.random.Generator) -> None:
    publish, items, at = partial(api.calls["Publish"], deadline=math.inf), workload_items(bench), 0
    while at < len(items):  # Ever smaller batches leave many pieces, as a steady stream does.
        rows = slice(at, at := at + min((len(items) - at) * 2 // 3 + 1, _BATCH))
        publish(item_records(items[rows], random) + _WAIT)
    users, others = map(texts_from_arrow, random_blocks(bench, LIVE_BLOCKS, random))
    rest = np.ones(LIVE_BLOCKS), np.full(LIVE_BLOCKS, NO_TIME), np.zeros(LIVE_BLOCKS, np.bool_)
    blocks = encode_follows(FollowColumns(users, others, *rest)).data.tobytes()
    publish(blocks + PublishRequest(context="blocks", wait=True).SerializeToString())


def queries(bench: Bench) -> Iterator[Figure]:
    """A node with no catalog and one with a record for every item, taking turns in one process."""
    folder, random = bench.scratch / "catalog", np.random.default_rng(0)
    with ExitStack() as nodes:
        nodes.callback(shutil.rmtree, folder)
        settings = settings_with_blocks(bench, folder, random)
        plain = NodeService(nodes.enter_context(ready_node(bench, bench.data)))
        restricted = NodeService(nodes.enter_context(running(settings)))
        _fill(restricted, bench, random)
        timeline = {"order": "ORDER_NEWEST"}
        cases: dict[str, tuple[NodeService, dict[str, Any], float | None]] = {
            "Recommend, no catalog": (plain, {}, None),
            "Recommend, catalog and blocks both ways": (restricted, {}, None),
            "The same, a filter that half pass, 2 an author": (restricted, {"filter": HALF}, 1.5),
            "The same, a filter that 1% pass": (restricted, {"filter": ONE_PERCENT}, 4),
            "Timeline, no catalog": (plain, timeline, 1),
            "Timeline, catalog and blocks both ways": (restricted, timeline, 1),
        }
        sides = {
            name: (
                partial(api.calls["Recommend"], deadline=math.inf),
                bench.recommend_requests(**fields),
            )
            for name, (api, fields, _) in cases.items()
        }
        micros, _ = by_turns(sides, _TURN, _PASSES)
    base, *others = cases
    yield Figure(f"{base}, mean", float(micros[base].mean()), "µs")
    for name in others:
        yield Figure(f"{name}, mean", float(micros[name].mean()), "µs")
        ratio = float(micros[name].mean() / micros[base].mean())
        yield Figure(f"{name}, against no catalog", ratio, "times", at_most=cases[name][2])


def _load(bench: Bench, copies: int) -> tuple[int, float, float, float]:
    """Publish copies of the workload's items, each under other ids, to a node on the embedded log.

    Returns the count, the records a second until queries see them, and two sizes in bytes a record.
    """
    folder, random, items = (
        bench.scratch / "loading",
        np.random.default_rng(0),
        workload_items(bench),
    )
    requests = [
        item_records(items[at : at + _BATCH] + np.array([0, copy * 2**58, 0, 0]), random)
        for copy in range(copies)
        for at in range(0, len(items), _BATCH)
    ]
    given = {"snapshots": bench.snapshots, "data": folder, "catalog": {"max_items": 10**9}}
    with running(Settings.model_validate(given)) as node:
        publish = partial(NodeService(node).calls["Publish"], deadline=math.inf)
        pa.default_memory_pool().release_unused()
        before, started = resident_bytes(), time.perf_counter()
        for request in (*requests, _WAIT):
            publish(request)
        seconds, status = time.perf_counter() - started, node.live_network.items.status()
        time.sleep(3)  # The saving thread holds the pieces from before the last merge till then.
        resident = resident_bytes() - before
    shutil.rmtree(folder)
    count = status.records
    return count, count / seconds, status.size_bytes / count, resident / count


def _json_rate(bench: Bench) -> float:
    """Records a second, from a topic's JSON into a table. It leaves out the log."""
    request = item_records(workload_items(bench)[:_JSON_RECORDS], np.random.default_rng(0))

    def as_json(record: ItemRecord) -> bytes:
        fields = {"id": record.id, "author": record.author, "tags": list(record.tags)}
        return json.dumps(fields | {"created": record.created.ToJsonString()}).encode()

    values = list(map(as_json, PublishRequest.FromString(request).items))
    batches = [texts_from_list(values[at : at + _BATCH]) for at in range(0, len(values), _BATCH)]
    decoder, table, started = CatalogDecoder(ITEMS, 0), RecordTable(), time.perf_counter()
    for batch in batches:
        table = table.with_records(
            decoder.decode(batch, np.zeros(len(batch.starts), np.int64)).records
        )
    return table.count / (time.perf_counter() - started)


def loading(bench: Bench) -> Iterator[Figure]:
    for copies in (1, 10):
        with own_process() as process:
            count, rate, size, resident = process.submit(_load, bench, copies).result()
        name = f"Catalog of {count:,} items"
        yield Figure(f"{name}, published and visible", rate, "records/s", at_least=200_000)
        yield Figure(f"{name}, size", size, "B a record", at_most=48)
        yield Figure(f"{name}, growth of the process", resident, "B a record")
    yield Figure("Catalog, decoding JSON and indexing", _json_rate(bench), "records/s")


def catalog(bench: Bench) -> Iterator[Figure]:
    yield from queries(bench)
    yield from loading(bench)
