"""`recservice derive circle-of-trust` and `who-to-follow`."""

import time
from typing import TYPE_CHECKING, Annotated

from typer import Option

from recservice.cli import options, output
from recservice.cli.derive.common import Context, Engine, print_report, runner, summary_of
from recservice.cli.flag_groups import expand_flag_groups
from recservice.cli.queries.algorithms import DerivableAlgorithm
from recservice.cli.queries.walk_options import Hubs, WalkFlags
from recservice.client.operations.accounts import circle_of_trust_query, who_to_follow_query
from recservice.limits import (
    DEFAULT_CONTEXT,
    DEFAULT_KEPT_VERSIONS,
)

if TYPE_CHECKING:
    from recservice.offline.derive.component import DeriveOptions, Job

Limit = Annotated[int, Option(min=1, max=10_000, help="How many accounts for each user.")]


@expand_flag_groups
def circle_of_trust(
    *,
    snapshots: options.Snapshots = "snapshots",
    context: Context = DEFAULT_CONTEXT,
    name: Annotated[str, Option(help="The context to write.")] = "circle-of-trust",
    limit: Limit = 100,
    walk_flags: WalkFlags,
    engine: Engine,
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
) -> None:
    """Write each user's circle of trust as a context, which any query can then use."""
    from recservice.offline.derive.component import DeriveOptions
    from recservice.offline.derive.walk_jobs import CircleJob
    from recservice.queries.common.account_fields import walking_of

    walk = walk_flags.arguments()
    job = CircleJob(walking_of(circle_of_trust_query("anyone", **walk).circle_of_trust), limit)
    _run(job, DeriveOptions(snapshots, context, name, keep), engine, as_json)


@expand_flag_groups
def who_to_follow(
    *,
    snapshots: options.Snapshots = "snapshots",
    context: Context = DEFAULT_CONTEXT,
    limit: Limit = 50,
    algorithm: Annotated[
        DerivableAlgorithm | None,
        Option(show_default="the best available", help="How to find them."),
    ] = None,
    hubs: Hubs = None,
    walk_flags: WalkFlags,
    engine: Engine,
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
) -> None:
    """Precompute everyone's accounts to follow, so that any cluster can serve them."""
    from recservice.offline.derive.component import DeriveOptions
    from recservice.offline.derive.walk_jobs import SuggestionJob
    from recservice.queries.common.account_fields import hubs_of, walking_of
    from recservice.queries.common.variants import parameters_of

    walk = walk_flags.arguments()
    request = who_to_follow_query("anyone", algorithm=algorithm, hubs=hubs, **walk).who_to_follow
    job = SuggestionJob(
        walking_of(request), limit, request.algorithm, hubs_of(request), parameters_of(request)
    )
    _run(
        job,
        DeriveOptions(snapshots, context, context, keep),
        engine,
        as_json,
    )


def _run(job: Job, deriving: DeriveOptions, engine: Engine, as_json: bool) -> None:
    from recservice.offline.derive.component import derive
    from recservice.offline.derive.runners import on_processes

    started = time.monotonic()
    with runner(engine, on_processes) as run, output.progress_bars("Walking") as [on_done]:
        report = derive(job, deriving, run, on_done)
    print_report(report, summary_of(report, deriving), started, as_json)
