"""`recservice derive`."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from typer import Argument, Option, Typer

from recservice.cli import options, output, walk_options
from recservice.cli.output import count
from recservice.cli.snapshots import Location
from recservice.cli.walk_options import Hubs, MaxFollows, MinVisits, ResetProbability, Seed, Steps
from recservice.client.account_requests import circle_of_trust_request, who_to_follow_request
from recservice.errors import InvalidInputError
from recservice.limits import (
    DEFAULT_CONTEXT,
    DEFAULT_KEPT_VERSIONS,
    DEFAULT_MODEL,
    MAX_COMMUNITIES,
    MAX_MEMBERSHIPS,
)
from recservice.times import parse_span

if TYPE_CHECKING:
    from recservice.offline.build import BuildReport
    from recservice.offline.derive import DeriveOptions, Job, Runner

app = Typer(no_args_is_help=True, help="Compute something from a context, into the snapshot.")

Source = Annotated[str, Option("--context", metavar="NAME", help="The context to derive it from.")]
Limit = Annotated[int, Option(min=1, max=10_000, help="How many accounts for each user.")]
Cores = Annotated[int | None, Option(min=1, show_default="all", help="How many, on this machine.")]


class _Engine(NamedTuple):
    name: Literal["local", "spark"]
    master: str | None
    cores: int | None


@app.command()
def circle_of_trust(
    snapshots: Location = "snapshots",
    context: Source = DEFAULT_CONTEXT,
    name: Annotated[str, Option(help="The context to write.")] = "circle-of-trust",
    limit: Limit = 100,
    steps: Steps = None,
    reset_probability: ResetProbability = None,
    min_visits: MinVisits = None,
    max_follows: MaxFollows = None,
    seed: Seed = None,
    engine: options.Engine = "local",
    master: options.Master = None,
    cores: Cores = None,
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
) -> None:
    """Write each user's circle of trust as a context, which any query can then use."""
    from recservice.offline.derive import DeriveOptions
    from recservice.offline.walk_jobs import CircleJob
    from recservice.queries.searches import walking_of

    walk = walk_options.walk(steps, reset_probability, min_visits, max_follows, seed)
    job = CircleJob(walking_of(circle_of_trust_request("anyone", walk)), limit)
    _run(
        job, DeriveOptions(snapshots, context, name, keep), _Engine(engine, master, cores), as_json
    )


@app.command()
def who_to_follow(
    snapshots: Location = "snapshots",
    context: Source = DEFAULT_CONTEXT,
    limit: Limit = 50,
    algorithm: Annotated[
        walk_options.WalkName | None,
        Option(show_default="the best available", help="How to find them."),
    ] = None,
    hubs: Hubs = None,
    steps: Steps = None,
    reset_probability: ResetProbability = None,
    min_visits: MinVisits = None,
    max_follows: MaxFollows = None,
    seed: Seed = None,
    engine: options.Engine = "local",
    master: options.Master = None,
    cores: Cores = None,
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
) -> None:
    """Precompute everyone's accounts to follow, so that any cluster can serve them."""
    from recservice.offline.derive import DeriveOptions
    from recservice.offline.walk_jobs import SuggestionJob
    from recservice.queries.searches import hubs_of, walking_of
    from recservice.queries.variants import parameters_of

    walk = walk_options.walk(steps, reset_probability, min_visits, max_follows, seed)
    request = who_to_follow_request("anyone", {**walk, "algorithm": algorithm, "hubs": hubs})
    job = SuggestionJob(
        walking_of(request), limit, request.algorithm, hubs_of(request), parameters_of(request)
    )
    _run(
        job,
        DeriveOptions(snapshots, context, context, keep),
        _Engine(engine, master, cores),
        as_json,
    )


def _comparing(help: str, **bounds: Any) -> Any:
    return Option(help=help, rich_help_panel="Comparing accounts", **bounds)


def _sampling(help: str, **bounds: Any) -> Any:
    return Option(help=help, rich_help_panel="Finding communities", **bounds)


@app.command()
def communities(
    snapshots: Location = "snapshots",
    context: Source = DEFAULT_CONTEXT,
    name: Annotated[str, Option(help="The model to write.")] = DEFAULT_MODEL,
    communities: Annotated[
        int | None,
        _sampling("How many, at most.", min=1, max=MAX_COMMUNITIES, show_default="by size"),
    ] = None,
    memberships: Annotated[
        int, _sampling("The most that an account has.", min=1, max=MAX_MEMBERSHIPS)
    ] = 4,
    alpha: Annotated[float, _sampling("More gives larger communities.", min=0, max=10**6)] = 10,
    epochs: Annotated[int, _sampling("Passes over the accounts.", min=1)] = 5,
    seed: Annotated[int, _sampling("The same seed gives the same model.", min=0)] = 0,
    afresh: Annotated[
        bool, Option("--afresh", help="Do not go on from the model that has this name.")
    ] = False,
    accounts: Annotated[
        int | None, _comparing("How many of the most followed.", min=2, show_default="by size")
    ] = None,
    threshold: Annotated[float, _comparing("The least cosine.", min=0, max=1)] = 0.02,
    neighbours: Annotated[int, _comparing("The most for each.", min=1, max=10_000)] = 200,
    max_followers: Annotated[
        int, _comparing("Sample an account's followers beyond this.", min=1, max=10**9)
    ] = 20_000,
    max_follows: Annotated[
        int, _comparing("Ignore users who follow more.", min=2, max=10**9)
    ] = 5000,
    engine: options.Engine = "local",
    master: options.Master = None,
    cores: Cores = None,
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
) -> None:
    """Find communities of accounts, and where each user's interests and influence lie."""
    from recservice.cli.community_report import print_report
    from recservice.communities.discovery import Sampling
    from recservice.communities.similarity import Likeness
    from recservice.offline.community_job import CommunityJob, derive_communities
    from recservice.offline.derive import DeriveOptions, on_threads

    if math.isnan(alpha + threshold):
        raise InvalidInputError("--alpha and --threshold must be numbers.")
    likeness = Likeness(threshold, neighbours, max_followers, max_follows)
    sampling = Sampling(0, memberships, alpha, epochs, seed)
    job = CommunityJob(accounts, communities, likeness, sampling, afresh)
    deriving, started = DeriveOptions(snapshots, context, name, keep), time.monotonic()
    with (
        _runner(_Engine(engine, master, cores), on_threads) as run,
        output.progress_bars("Comparing", "Interests", "Influence") as progress,
    ):
        report, found = derive_communities(job, deriving, run, cores, progress)
    print_report(report, found, time.monotonic() - started, as_json)


@app.command()
def ranker(
    snapshots: Location = "snapshots",
    context: Source = DEFAULT_CONTEXT,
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
    from recservice.offline.derive import DeriveOptions, on_cores
    from recservice.offline.ranker_job import RankerJob, derive_ranker

    deriving, started = DeriveOptions(snapshots, context, context, keep), time.monotonic()
    with output.progress_bars("Learning") as [on_done]:
        job = RankerJob(users, seed, model)
        report, learned = derive_ranker(job, deriving, on_cores(cores), cores, on_done)
    using = f", with the model {learned.ranker.model}" * bool(learned.ranker.model)
    summary = (
        f"Hid {count(learned.hidden, 'follow')} of {count(learned.users, 'user')}, and "
        f"{learned.found / learned.hidden:.0%} of those were among the candidates.\n"
        f"Derived a ranker for {context}{using}"
    )
    _print(report, summary, started, as_json)


def _weighing(help: str, **more: Any) -> Any:
    return Option(help=help, rich_help_panel="Weighing ties", **more)


@app.command()
def real_graph(
    interactions: Annotated[
        list[str] | None,
        Argument(help="Files, folders or URLs of: user, the other user, action and time."),
    ] = None,
    snapshots: Location = "snapshots",
    context: Source = DEFAULT_CONTEXT,
    name: Annotated[str, Option(help="The context to write.")] = "real-graph",
    half_life: Annotated[
        str, _weighing("An interaction's worth halves in this time.", metavar="SPAN")
    ] = "30d",
    action_weight: options.ActionWeight = None,
    other_weight: Annotated[float, _weighing("What any other action is worth.")] = 1,
    follow_weight: Annotated[float, _weighing("What a follow is worth, times its weight.")] = 1,
    min_weight: Annotated[float, _weighing("Prune weaker ties.")] = 0.1,
    limit: Annotated[int, _weighing("The most ties of a user.", min=1, max=10**9)] = 1000,
    only_followed: Annotated[
        bool, Option("--only-followed", help="Keep only the ties that are follows.")
    ] = False,
    engine: options.Engine = "local",
    master: options.Master = None,
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
    columns: options.Columns = None,
    header: options.Header = None,
    delimiter: options.Delimiter = None,
    encoding: options.Encoding = None,
    time_unit: options.TimeUnit = None,
    date_format: options.DateFormat = None,
    skip_bad_rows: options.SkipBadRows = False,
) -> None:
    """Weigh follows by how users interact, as a context that any query can then use."""
    from recservice.inputs import ReadOptions, ReadReport
    from recservice.offline.derive import DeriveOptions
    from recservice.offline.real_graph import Logs, Weighing, derive_real_graph
    from recservice.offline.spark_session import spark_context
    from recservice.snapshot.url import locate

    options.check_master(master, engine)
    half_life_ms, weights = (
        parse_span(half_life).total_seconds() * 1000,
        options.action_weights(action_weight),
    )
    if not all(
        0 <= w < math.inf for w in (*weights.values(), other_weight, follow_weight, min_weight)
    ):
        raise InvalidInputError("A weight is finite and not negative.")
    if not half_life_ms:
        raise InvalidInputError("--half-life must be longer than zero.")
    weighing = Weighing(
        half_life_ms, weights, other_weight, follow_weight, min_weight, limit, only_followed
    )
    names, started = options.split_columns(columns), time.monotonic()
    reading = ReadOptions(names, header, delimiter, encoding, time_unit, date_format, skip_bad_rows)
    logs = Logs(list(map(locate, interactions or [])), reading, ReadReport())
    with (
        spark_context("derivation", master) if engine == "spark" else nullcontext() as spark,
        output.progress_bars("Weighing") as [on_done],
    ):
        deriving = DeriveOptions(snapshots, context, name, keep)
        report = derive_real_graph(logs, weighing, deriving, spark, on_done)
    if interactions:
        output.print_read_report(logs.report, sys.stderr if as_json else None)
    _print(report, _summary(report, deriving), started, as_json)


@contextmanager
def _runner(engine: _Engine, local: Callable[[int | None], "Runner"]) -> Iterator["Runner"]:
    from recservice.offline.derive import on_spark
    from recservice.offline.spark_session import spark_context

    options.check_master(engine.master, engine.name)
    if engine.name == "spark":
        with spark_context("derivation", engine.master) as spark:
            yield on_spark(spark)
    else:
        yield local(engine.cores)


def _run(job: "Job", deriving: "DeriveOptions", engine: _Engine, as_json: bool) -> None:
    from recservice.offline.derive import derive, on_cores

    started = time.monotonic()
    with _runner(engine, on_cores) as run, output.progress_bars("Walking") as [on_done]:
        report = derive(job, deriving, run, on_done)
    _print(report, _summary(report, deriving), started, as_json)


def _summary(report: "BuildReport", deriving: "DeriveOptions") -> str:
    kind, counts = report.component.kind, report.component.counts
    return (
        f"Derived {f'the context {deriving.name}' if kind == 'context' else kind} from "
        f"{deriving.context}: {count(counts['edges'], 'account')} for "
        f"{count(counts['users'], 'user')}, {output.size(report.component.size_bytes)}"
    )


def _print(report: "BuildReport", summary: str, started: float, as_json: bool) -> None:
    manifest, component, pruned = report
    if as_json:
        sizes = {"size_bytes": component.size_bytes, "pruned": pruned}
        output.print_json({"version": manifest.version} | component.counts | sizes)
    else:
        print(f"{summary}, in {time.monotonic() - started:.1f} s.")
        print(output.swap_notice(manifest.version))
