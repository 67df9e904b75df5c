"""`recservice derive ranker`."""

import time
from typing import Annotated

from typer import Option

from recservice.cli import options, output
from recservice.cli.derive.common import Context, Cores, print_report
from recservice.cli.output import count
from recservice.limits import (
    DEFAULT_CONTEXT,
    DEFAULT_KEPT_VERSIONS,
)


def ranker(
    snapshots: options.Snapshots = "snapshots",
    context: Context = DEFAULT_CONTEXT,
    users: Annotated[int, Option(min=1, max=10**6, help="About how many to learn from.")] = 3000,
    model: Annotated[
        str | None,
        Option(metavar="NAME", show_default="default, if it is there", help="Communities to use."),
    ] = None,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same ranker.")] = 0,
    cores: Cores = None,
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
) -> None:
    """Learn how to rank accounts to follow. WhoToFollow then uses that by default."""
    from recservice.offline.derive.component import DeriveOptions
    from recservice.offline.derive.ranker_job import RankerJob, derive_ranker
    from recservice.offline.derive.runners import on_processes

    deriving, started = DeriveOptions(snapshots, context, context, keep), time.monotonic()
    with output.progress_bars("Learning") as [on_done]:
        job = RankerJob(users, seed, model)
        report, learned = derive_ranker(job, deriving, on_processes(cores), cores, on_done)
    using = f", with the model {learned.ranker.model}" * bool(learned.ranker.model)
    summary = (
        f"Hid {count(learned.hidden, 'follow')} of {count(learned.users, 'user')}, and "
        f"{learned.found / learned.hidden:.0%} of those were among the candidates.\n"
        f"Derived a ranker for {context}{using}"
    )
    print_report(report, summary, started, as_json)
