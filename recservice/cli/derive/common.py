"""What the `derive` commands share: flags, the choice of engine, and the report."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

from typer import Option

from recservice.cli import options, output
from recservice.cli.output import count

if TYPE_CHECKING:
    from recservice.offline.build.context import BuildReport
    from recservice.offline.derive.component import DeriveOptions
    from recservice.offline.derive.runners import Runner

Context = Annotated[str, Option("--context", metavar="NAME", help="The context to derive it from.")]
Cores = Annotated[int | None, Option(min=1, show_default="all", help="How many, on this machine.")]


class Engine(options.Engine):
    cores: Cores = None


@contextmanager
def runner(engine: Engine, local: Callable[[int | None], Runner]) -> Iterator[Runner]:
    """Yields what runs a job's tasks: Spark, or else `local(engine.cores)`."""
    from recservice.offline.derive.runners import on_spark
    from recservice.offline.spark.session import spark_context

    engine.check()
    if engine.is_spark:
        with spark_context("derivation", engine.master) as spark:
            yield on_spark(spark)
    else:
        yield local(engine.cores)


def summary_of(report: BuildReport, deriving: DeriveOptions) -> str:
    kind, counts = report.component.kind, report.component.counts
    return (
        f"Derived {f'the context {deriving.name}' if kind == 'context' else kind} from "
        f"{deriving.context}: {count(counts['edges'], 'account')} for "
        f"{count(counts['users'], 'user')}, {output.size(report.component.size_bytes)}"
    )


def print_report(report: BuildReport, summary: str, started: float, as_json: bool) -> None:
    manifest, component, pruned = report
    if as_json:
        sizes = {"size_bytes": component.size_bytes, "pruned": pruned}
        output.print_json({"version": manifest.version} | component.counts | sizes)
    else:
        print(f"{summary}, in {time.monotonic() - started:.1f} s.")
        print(output.swap_notice(manifest.version))
