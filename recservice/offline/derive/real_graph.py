"""`recservice derive real-graph`: from follows and interactions to a context of weighted ties.

A tie is an edge from a user to an account that they follow or interact with. Interactions are split
by their users' partitions, through spill files or Spark's shuffle. One query in DuckDB then weighs
a partition's ties, so the files are the same either way.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from recservice.errors import InvalidInputError
from recservice.formats.files import ReadOptions, ReadReport
from recservice.formats.files.checks import no_rows_error
from recservice.formats.files.database import open_database
from recservice.formats.files.fields import INTERACTIONS
from recservice.formats.files.sources import Source as Piece
from recservice.formats.files.splits import find_pieces
from recservice.formats.files.staging import read_timed, stage
from recservice.graphs.snapshot.paths import NewComponent
from recservice.graphs.snapshot.url import Url
from recservice.offline.build.context import BuildReport, WrittenFile, write_spilled
from recservice.offline.build.spill import Spill, split_by_partition
from recservice.offline.derive.component import (
    DerivedFile,
    DeriveOptions,
    SourceContext,
    add_derived,
)
from recservice.offline.derive.edges import edges_in
from recservice.offline.spark.steps import (
    SUMMARY,
    Message,
    run_step,
    serialized,
    write_partitions_on_spark,
)
from recservice.times import now_ms

if TYPE_CHECKING:
    from pyspark import SparkContext

_ROWS_AT_ONCE = 2**20
_SKEW_MS = 86_400_000
_TEXT = pa.large_string()
_SCHEMA = pa.schema(
    {"user": _TEXT, "item": _TEXT, "action": _TEXT, "time_ms": pa.int64(), "retract": pa.bool_()}
)

# Sums are taken in a fixed order, so that rounding does not depend on the order of the rows.
# Weights keep 3 digits, since a partition with few distinct weights stores each in few bits.
_TIES = """
    WITH retracted AS (
        SELECT user, item, action, max(coalesce(time_ms, $newest)) AS until_ms
        FROM interactions WHERE retract GROUP BY ALL
    ), live AS (
        SELECT user, item, action, time_ms, if(time_ms IS NULL, count(*), 1) AS times
        FROM interactions LEFT JOIN retracted USING (user, item, action)
        WHERE NOT retract AND (until_ms IS NULL OR coalesce(time_ms, $newest) > until_ms)
        GROUP BY user, item, action, time_ms
    ), parts AS (
        SELECT user, item AS influencer, false AS is_follow, times * coalesce(worth, $other)
            * pow(2, (coalesce(time_ms, $newest) - $newest) / $half_life) AS part
        FROM live LEFT JOIN worths USING (action)
        UNION ALL SELECT user::VARCHAR, influencer::VARCHAR, true, weight * $follow FROM follows
    ), ties AS (
        SELECT user, influencer,
            printf('%.3g', least(sum(part ORDER BY part), 1e300))::DOUBLE AS weight
        FROM parts WHERE user != influencer GROUP BY ALL HAVING bool_or(is_follow) OR NOT $followed
    )
    SELECT * FROM ties WHERE weight >= $least AND weight > 0
    QUALIFY row_number() OVER (PARTITION BY user ORDER BY weight DESC, influencer) <= $most
"""


@dataclass(frozen=True)
class TieSettings:
    """How ties are weighed and pruned."""

    half_life_ms: float = 30 * 86_400_000
    action_weights: Mapping[str, float] = field(default_factory=dict)
    other_weight: float = 1.0  # The weight of an action that is not in `action_weights`.
    follow_weight: float = 1.0
    min_weight: float = 0.1
    limit: int = 1000  # The most ties that one user keeps.
    only_followed: bool = False  # Whether a tie needs a follow.
    newest_ms: int = 0
    """The time from which decay is measured back. The job sets it to the newest interaction's."""


@dataclass(frozen=True)
class InteractionLogs:
    """The files of interactions, how to read them, and what was found in them."""

    paths: Sequence[Path | Url]
    reading: ReadOptions
    report: ReadReport
    weighed: set[str] = field(default_factory=set)
    """Filled in while reading: the actions of `action_weights` that occur in the files."""


def derive_real_graph(
    logs: InteractionLogs,
    settings: TieSettings,
    options: DeriveOptions,
    spark: SparkContext | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> BuildReport:
    """Derive the context, on Spark if `spark` is given, and add it to the snapshot."""

    def fill(source: SourceContext, new: NewComponent) -> list[tuple[DerivedFile, int]]:
        if spark:
            written = _run_on_spark(spark, logs, settings, source, new)
        else:
            written = _run_locally(logs, settings, source, new, progress)
        if not any(file.counts.edges for file in written):
            raise InvalidInputError("Every tie was pruned. Lower --min-weight.")
        return [(DerivedFile(each.checksum, *each.counts[:2]), each.size_bytes) for each in written]

    return add_derived("context", options, fill)


def _run_locally(
    logs: InteractionLogs,
    settings: TieSettings,
    source: SourceContext,
    new: NewComponent,
    progress: Callable[[float], None],
) -> list[WrittenFile]:
    with new.scratch() as scratch:
        spill, newest = Spill(scratch / "spill", source.manifest.partitions), []
        for path in logs.paths:
            with stage(
                INTERACTIONS, path, logs.reading, logs.report, latest_ms=_latest_ms()
            ) as rows:
                newest.append(rows.newest_ms)
                for batch in rows.batches(_ROWS_AT_ONCE):
                    spill.add(batch)
                    logs.weighed.update(_weighted_actions_in(batch, settings))
        return write_spilled(
            new, spill, partial(_weigh_ties, source, _with_newest_time(settings, newest)), progress
        )


def _run_on_spark(
    spark: SparkContext,
    logs: InteractionLogs,
    settings: TieSettings,
    source: SourceContext,
    new: NewComponent,
) -> list[WrittenFile]:
    partitions = source.manifest.partitions
    pieces = [piece for path in logs.paths for piece in find_pieces(path)]
    inputs = spark.parallelize(pieces, max(len(pieces), 1))
    summaries, rows = run_step(
        inputs, partial(_read, logs.reading, settings, partitions), partitions
    )
    for report, _, weighed in summaries:
        logs.report.add(report)
        logs.weighed.update(weighed)
    if logs.paths and not logs.report.rows:
        raise no_rows_error(logs.paths[0], INTERACTIONS.noun, logs.report)
    settings = _with_newest_time(
        settings, [time_ms for _, newest, _ in summaries for time_ms in newest]
    )
    return write_partitions_on_spark(rows, new, partitions, partial(_weigh_ties, source, settings))


def _read(
    options: ReadOptions, settings: TieSettings, partitions: int, _: int, pieces: Iterable[Piece]
) -> Iterator[Message]:
    """The first task on Spark: read pieces of the files, and send each row to its partition."""
    report, newest, weighed = ReadReport(), list[Any](), set[str]()
    with open_database() as database:
        for table in read_timed(
            INTERACTIONS, pieces, options, report, database, latest_ms=_latest_ms()
        ):
            newest.append(pc.max(table["time_ms"]).as_py())
            for batch in table.combine_chunks().to_batches():
                weighed |= _weighted_actions_in(batch, settings)
                for number, rows in split_by_partition(batch, partitions):
                    yield number, serialized(rows)
    yield SUMMARY, (report, newest, weighed)


def _weighted_actions_in(batch: pa.RecordBatch, settings: TieSettings) -> set[str]:
    return set(settings.action_weights).intersection(pc.unique(batch["action"]).to_pylist())


def _latest_ms() -> int:
    """The latest time that a row may have. One from the far future would decay all others to 0."""
    return now_ms() + _SKEW_MS


def _with_newest_time(settings: TieSettings, newest: list[int | None]) -> TieSettings:
    return replace(settings, newest_ms=max((t for t in newest if t is not None), default=0))


def _weigh_ties(
    source: SourceContext, settings: TieSettings, partition: int, row_tables: list[pa.Table]
) -> pa.Table:
    """One partition's ties, from its interactions and follows, as `index_partition` takes them."""
    weights = settings.action_weights
    tables = {
        "interactions": pa.concat_tables(
            [_SCHEMA.empty_table(), *(t.cast(_SCHEMA) for t in row_tables)]
        ),
        "follows": edges_in(source.context.partitions[partition]),
        "worths": pa.table(
            {
                "action": pa.array(list(weights), _TEXT),
                "worth": pa.array(weights.values(), pa.float64()),
            }
        ),
    }
    values = {
        "newest": settings.newest_ms,
        "half_life": float(settings.half_life_ms),
        "other": float(settings.other_weight),
        "follow": float(settings.follow_weight),
        "followed": settings.only_followed,
        "least": float(settings.min_weight),
        "most": settings.limit,
    }
    with open_database() as database:
        for name, table in tables.items():
            database.connection.register(name, table)
        return database.connection.sql(_TIES, params=values).to_arrow_table()
