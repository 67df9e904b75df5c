"""A timeline of 20 from a real server over gRPC, against PostgreSQL over TCP, both on loopback.

Both have every event, a record for every item, and blocks that apply both ways. PostgreSQL has less
to do: it holds only the follows of the users who ask, and it neither counts nor names influencers.
"""

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import psycopg

from recservice import Client
from recservice.kernels.compiler import I64
from recservice.limits import ITEMS
from recservice.v1.catalog_pb2 import AUDIENCE_FOLLOWERS
from recservice.v1.events_pb2 import PublishRequest
from recservice.v1.queries_pb2 import RecommendResponse
from tools.benchmark.bench import Bench, Figure, by_turns
from tools.benchmark.in_process import catalog
from tools.benchmark.served.service import (
    CHUNK,
    empty_call,
    query_call,
    running_server,
    start_empty,
)
from tools.servers.java import MissingProgramError
from tools.servers.postgres import Postgres

_USERS, _TURN, _PASSES = 1000, 100, 4
_OURS, _EMPTY = "RecService", "an empty call"
_SETTINGS = (
    "--shared_buffers=3GB",  # All tables and indexes fit.
    "--work_mem=64MB",
    "--maintenance_work_mem=1GB",
    "--random_page_cost=1",
    "--jit=off",
    "--max_parallel_workers_per_gather=0",
    "--plan_cache_mode=force_generic_plan",
    "--autovacuum=off",
)
_COLUMNS = {
    "follows": ("follower", "followee"),
    "blocks": ("blocker", "blocked"),
    "events": ("actor", "item", "at"),
    "items": ("id", "author", "audience"),
}
# Every query reads only these indexes, and never a table.
_INDEXES = """
    CREATE UNIQUE INDEX ON follows (follower, followee);
    CREATE INDEX ON blocks (blocker, blocked);
    CREATE INDEX ON blocks (blocked, blocker);
    CREATE INDEX ON events (actor, at DESC) INCLUDE (item);
    CREATE UNIQUE INDEX ON items (id) INCLUDE (author, audience);
    VACUUM ANALYZE;
"""
# The items are sorted first, so that only the newest few are looked up. OFFSET 0 keeps it so.
_TIMELINE = f"""
    WITH excluded AS MATERIALIZED (
        SELECT blocked FROM blocks WHERE blocker = %(user)s
        UNION ALL SELECT blocker FROM blocks WHERE blocked = %(user)s
    ), heard AS (
        SELECT followee FROM follows
        WHERE follower = %(user)s AND followee NOT IN (TABLE excluded)
    ), shared AS ({{events}})
    SELECT item
    FROM (SELECT item, max(at) AS at FROM shared GROUP BY item ORDER BY 2 DESC, 1) newest,
        LATERAL (SELECT author, audience FROM items WHERE id = item OFFSET 0) record
    WHERE author NOT IN (TABLE excluded) AND (
        audience <> {AUDIENCE_FOLLOWERS} OR author = %(user)s
        OR EXISTS (SELECT FROM follows WHERE follower = %(user)s AND followee = author)
    )
    ORDER BY at DESC, item LIMIT 20
"""
# Only the first plan is right for any data. The others would fall short if too many of the events
# that they read were hidden or repeats, but are allowed for as long as their answers are equal.
_PLANS = {
    "a plain join": "SELECT item, at FROM heard JOIN events ON actor = followee",
    "LATERAL, 30 events of each followee": """
        SELECT item, at FROM heard, LATERAL (
            SELECT item, at FROM events WHERE actor = followee ORDER BY at DESC LIMIT 30
        ) latest
    """,
    "LATERAL, only the 40 followees who acted last": """
        WITH recent AS MATERIALIZED (
            SELECT followee, at AS last_at FROM heard, LATERAL (
                SELECT at FROM events WHERE actor = followee ORDER BY at DESC LIMIT 1
            ) latest ORDER BY at DESC LIMIT 40
        )
        SELECT item, at FROM recent, LATERAL (
            SELECT item, at FROM events WHERE actor = followee AND at >= (
                SELECT CASE count(*) WHEN 40 THEN min(last_at) ELSE 0 END FROM recent
            ) OFFSET 0
        ) since
    """,
}


def _start_ours(bench: Bench, started: ExitStack) -> tuple[Client, I64, I64]:
    """A server on h2corn, with blocks and item records. Also returns those two as rows."""
    folder = bench.scratch / "timeline"
    started.callback(shutil.rmtree, folder)
    # Two generators with one seed give the same blocks.
    settings = catalog.settings_with_blocks(bench, folder, np.random.default_rng(0))
    random = np.random.default_rng(0)
    blocks = catalog.random_blocks(bench, catalog.BUILT_BLOCKS, random)
    pairs = np.column_stack([column.cast("int64").to_numpy() for column in blocks])
    own = replace(bench, scratch=folder)
    started.enter_context(patch.dict(os.environ, RECSERVICE_GRPC_SERVER="h2corn"))
    more = '[contexts.blocks]\nboth_ways = true\n[catalog]\nunknown = "hide"\n'
    _, client = started.enter_context(running_server(own, settings.data, graph=more))
    client.wait_until_ready(600)
    items, audiences = catalog.workload_items(bench), []
    for at in range(0, len(items), CHUNK):
        request = catalog.item_records(items[at : at + CHUNK], random)
        audiences += [record.audience for record in PublishRequest.FromString(request).items]
        client.call(
            "Publish", request + PublishRequest(catalog=ITEMS, wait=True).SerializeToString()
        )
    records = np.column_stack([items[:, 1], items[:, 0], audiences])
    return client, pairs[pairs[:, 0] != pairs[:, 1]], records


def _load(connection: psycopg.Connection[Any], table: str, rows: I64) -> None:
    """Create the table, and copy the rows into it in PostgreSQL's binary format."""
    columns = ", ".join(f"{name} bigint NOT NULL" for name in _COLUMNS[table])
    connection.execute(f"CREATE UNLOGGED TABLE {table} ({columns})")
    width = rows.shape[1]
    layout = np.dtype([("count", ">i2"), ("fields", [("size", ">i4"), ("value", ">i8")], width)])
    with connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT binary)") as copy:
        copy.write(b"PGCOPY\n\xff\r\n\0" + bytes(8))
        for at in range(0, len(rows), CHUNK):
            packed = np.empty(len(chunk := rows[at : at + CHUNK]), layout)
            packed["count"], packed["fields"]["size"], packed["fields"]["value"] = width, 8, chunk
            copy.write(packed.tobytes())
        copy.write(b"\xff\xff")


def _ask_ours(call: Callable[[bytes], bytes], request: bytes) -> list[int]:
    return [int(result.item) for result in RecommendResponse.FromString(call(request)).results]


def _ask_postgres(cursor: psycopg.Cursor[Any], query: bytes, user: int) -> list[int]:
    return [item for (item,) in cursor.execute(query, {"user": user}, prepare=True).fetchall()]


def _without_answer(ask: Callable[[Any], object], request: object) -> bytes:
    """`by_turns` takes serialized responses, but these answers have been compared already."""
    ask(request)
    return b""


def timeline(bench: Bench) -> Iterator[Figure]:
    users = bench.queries()[:_USERS, 0].tolist()
    with ExitStack() as started:
        try:
            postgres = started.enter_context(Postgres(bench.scratch / "postgres.log", *_SETTINGS))
        except MissingProgramError as error:
            print(f"The timeline is left out: {error}", file=sys.stderr)
            return
        client, blocks, items = _start_ours(bench, started)
        connection = started.enter_context(psycopg.connect(postgres.url, autocommit=True))
        _load(connection, "follows", bench.rows("contexts", 2))
        _load(connection, "blocks", blocks)
        _load(connection, "events", bench.events()[:, [0, 1, 3]])
        _load(connection, "items", items)
        postgres.sql(_INDEXES)
        os.sync()

        requests = bench.recommend_requests(order="ORDER_NEWEST")[:_USERS]
        sides: dict[str, tuple[Callable[[Any], list[int]], list[Any]]] = {
            _OURS: (partial(_ask_ours, query_call(client, "Recommend")), requests)
        }
        wanted = list(map(*sides[_OURS], strict=True))
        for plan, events in _PLANS.items():
            query = _TIMELINE.format(events=events).encode()
            sides[plan] = partial(_ask_postgres, connection.cursor(binary=True), query), users
            if list(map(*sides[plan], strict=True)) != wanted:
                raise RuntimeError(f"RecService and PostgreSQL disagree, with {plan}.")
        timed = {name: (partial(_without_answer, ask), each) for name, (ask, each) in sides.items()}
        empty = empty_call(started.enter_context(start_empty(bench)))
        micros, _ = by_turns({**timed, _EMPTY: (empty, [b""] * _USERS)}, _TURN, _PASSES)
    yield Figure("Empty grpcio call, median", float(np.median(micros.pop(_EMPTY))), "µs")
    ours = micros.pop(_OURS)
    for name, average in (("mean", np.mean), ("median", np.median)):
        yield Figure(f"Timeline over gRPC, {name}", float(average(ours)), "µs")
        theirs = {plan: float(average(each)) for plan, each in micros.items()}
        for plan, value in theirs.items():
            yield Figure(f"Timeline from PostgreSQL, {plan}, {name}", value, "µs")
        ratio = min(theirs.values()) / float(average(ours))
        yield Figure(
            f"Timeline, against PostgreSQL's best plan, {name}", ratio, "times", at_least=10
        )
