"""`recservice derive real-graph`."""

import math
import sys
import time
from contextlib import nullcontext
from typing import Annotated

from typer import Argument, Option

from recservice.cli import options, output
from recservice.cli.derive.common import Context, print_report, summary_of
from recservice.cli.flag_groups import expand_flag_groups
from recservice.errors import InvalidInputError
from recservice.limits import (
    DEFAULT_CONTEXT,
    DEFAULT_KEPT_VERSIONS,
)
from recservice.quoting import quote_all
from recservice.times import parse_span

_weighing = options.panel("Weighing ties")


@expand_flag_groups
def real_graph(
    *,
    interactions: Annotated[
        list[str] | None,
        Argument(help="Files, folders or URLs of: user, the other user, action and time."),
    ] = None,
    snapshots: options.Snapshots = "snapshots",
    context: Context = DEFAULT_CONTEXT,
    name: Annotated[str, Option(help="The context to write.")] = "real-graph",
    half_life: Annotated[
        str, _weighing("An interaction's worth halves in this time.", metavar="SPAN")
    ] = "30d",
    action_weights: options.ActionWeights = None,
    other_weight: Annotated[float, _weighing("What any other action is worth.")] = 1,
    follow_weight: Annotated[float, _weighing("What a follow is worth, times its weight.")] = 1,
    min_weight: Annotated[float, _weighing("Prune weaker ties.")] = 0.1,
    limit: Annotated[int, _weighing("The most ties of a user.", min=1, max=10**9)] = 1000,
    only_followed: Annotated[
        bool, Option("--only-followed", help="Keep only the ties that are follows.")
    ] = False,
    engine: options.Engine,
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
    file_format: options.DatedFileFormat,
) -> None:
    """Weigh follows by how users interact, as a context that any query can then use."""
    from recservice.formats.files import ReadReport
    from recservice.graphs.snapshot.url import locate
    from recservice.offline.derive.component import DeriveOptions
    from recservice.offline.derive.real_graph import InteractionLogs, TieSettings, derive_real_graph
    from recservice.offline.spark.session import spark_context

    engine.check()
    half_life_ms = parse_span(half_life).total_seconds() * 1000
    weights = options.weights_of("--action-weight", action_weights)
    if not all(
        0 <= w < math.inf for w in (*weights.values(), other_weight, follow_weight, min_weight)
    ):
        raise InvalidInputError("A weight is finite and not negative.")
    if not half_life_ms:
        raise InvalidInputError("--half-life must be longer than zero.")
    tie_settings = TieSettings(
        half_life_ms, weights, other_weight, follow_weight, min_weight, limit, only_followed
    )
    reading, started = file_format.read_options(), time.monotonic()
    logs = InteractionLogs(list(map(locate, interactions or [])), reading, ReadReport())
    with (
        spark_context("derivation", engine.master) if engine.is_spark else nullcontext() as spark,
        output.progress_bars("Weighing") as [on_done],
    ):
        deriving = DeriveOptions(snapshots, context, name, keep)
        report = derive_real_graph(logs, tie_settings, deriving, spark, on_done)
    if interactions:
        output.print_read_report(logs.report, sys.stderr if as_json else None)
    if absent := sorted(weights.keys() - logs.weighed):
        print(
            f"Warning: --action-weight names {quote_all(absent)}, which no interaction has as its "
            "action, so that had no effect. Check the spelling.",
            file=sys.stderr,
        )
    print_report(report, summary_of(report, deriving), started, as_json)
