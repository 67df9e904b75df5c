"""`recservice build`."""

import time
from typing import Annotated

from typer import Argument, Option

from recservice.cli import options, output
from recservice.cli.flag_groups import expand_flag_groups
from recservice.cli.output import count
from recservice.errors import InvalidInputError, about
from recservice.limits import (
    DEFAULT_CONTEXT,
    DEFAULT_KEPT_VERSIONS,
    DEFAULT_PARTITIONS,
    MAX_PARTITIONS,
)
from recservice.times import format_time, now_ms, parse_time, to_ms


def _parse_as_of(as_of: str) -> int:
    with about("--as-of"):
        moment_ms = to_ms(parse_time(as_of))
        if moment_ms > now_ms():
            raise InvalidInputError(
                f"{format_time(moment_ms)} is in the future, so live follows would be dropped. "
                "A time without a zone is in UTC."
            )
    return moment_ms


@expand_flag_groups
def build(
    *,
    file: Annotated[
        str, Argument(help="A path or URL of follows: user, influencer and, optionally, weight.")
    ],
    out: options.Snapshots = "snapshots",
    context: Annotated[
        str, Option(metavar="NAME", help="The context to replace.")
    ] = DEFAULT_CONTEXT,
    partitions: Annotated[
        int | None,
        Option(
            min=1,
            max=MAX_PARTITIONS,
            show_default=f"as before, or {DEFAULT_PARTITIONS}",
            help="How many parts to split the users into.",
        ),
    ] = None,
    undirected: options.Undirected = False,
    as_of: Annotated[
        str | None,
        Option(
            metavar="TIME",
            show_default="a day before the file was written",
            help="The moment that the file describes. Live follows from then on lie over it.",
        ),
    ] = None,
    excluding: Annotated[
        bool | None,
        Option(
            "--excluding/--not-excluding",
            show_default="as before",
            help="The rows are blocks or mutes: each user never sees these accounts.",
        ),
    ] = None,
    engine: options.Engine,
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
    file_format: options.FileFormat,
) -> None:
    """Make a new version of the snapshot from a file or folder of follows."""
    from recservice.formats.files import ReadReport, read_follows, written_ms
    from recservice.graphs.snapshot.store import SnapshotStore
    from recservice.graphs.snapshot.url import locate
    from recservice.offline.build.context import BuildOptions, as_of_for, build_context
    from recservice.offline.spark.build import build_on_spark
    from recservice.offline.spark.session import spark_context

    if excluding and context == DEFAULT_CONTEXT:
        raise InvalidInputError("--excluding needs a context of its own, such as --context blocks.")
    engine.check()
    started, read, store = time.monotonic(), ReadReport(), SnapshotStore(out)
    reading = file_format.read_options()
    path = locate(file)
    as_of_ms = _parse_as_of(as_of) if as_of else as_of_for(written_ms(path))
    building = BuildOptions(context, partitions, undirected, keep, as_of_ms, excluding)
    if engine.is_spark:
        with spark_context("build", engine.master) as spark:
            report = build_on_spark(spark, path, reading, read, store, building)
    else:
        with output.progress_bars("Reading", "Indexing") as (on_read, on_indexed):
            follows = read_follows(path, reading, read, on_read)
            report = build_context(follows, store, building, on_indexed)
    manifest, component, pruned = report
    counts = component.counts
    if as_json:
        built = {"version": manifest.version, "context": context, "partitions": manifest.partitions}
        sizes = {"size_bytes": component.size_bytes, "pruned": pruned}
        meaning = {"as_of": format_time(as_of_ms), "excluding": component.excluding}
        output.print_json(built | counts | sizes | meaning | {"input": vars(read)})
        return
    output.print_read_report(read)
    print(
        f"Dropped {count(counts['repeats'], 'repeat')} "
        f"and {count(counts['self_follows'], 'self-follow')}.\n"
        f"Built {context}: {count(counts['users'], 'user')}, {count(counts['edges'], 'edge')}, "
        f"{count(manifest.partitions, 'partition')}, {output.size(component.size_bytes)}, "
        f"in {time.monotonic() - started:.1f} s.\n"
        f"It {'excludes accounts, and ' * component.excluding}describes {format_time(as_of_ms)}; "
        "live follows from then on lie over it.\n"
        f"{output.swap_notice(manifest.version, store)}"
    )
    if pruned:
        print(f"Pruned version {', '.join(map(str, pruned))}.")
