"""`recservice derive communities`."""

import math
import time
from typing import Annotated

from typer import Option

from recservice.cli import options, output
from recservice.cli.derive.common import Context, Engine, runner
from recservice.cli.flag_groups import expand_flag_groups
from recservice.errors import InvalidInputError
from recservice.limits import (
    DEFAULT_CONTEXT,
    DEFAULT_KEPT_VERSIONS,
    DEFAULT_MODEL,
    MAX_COMMUNITIES,
    MAX_MEMBERSHIPS,
)

_comparing = options.panel("Comparing accounts")
_sampling = options.panel("Finding communities")


@expand_flag_groups
def communities(
    *,
    snapshots: options.Snapshots = "snapshots",
    context: Context = DEFAULT_CONTEXT,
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
    engine: Engine,
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
) -> None:
    """Find communities of accounts, and where each user's interests and influence lie."""
    from recservice.algorithms.communities.discovery import DiscoverySettings
    from recservice.algorithms.communities.similarity import SimilaritySettings
    from recservice.cli.derive.community_report import print_communities
    from recservice.offline.derive.community_job import CommunityJob, derive_communities
    from recservice.offline.derive.component import DeriveOptions
    from recservice.offline.derive.runners import on_threads

    if math.isnan(alpha + threshold):
        raise InvalidInputError("--alpha and --threshold must be numbers.")
    similarity = SimilaritySettings(threshold, neighbours, max_followers, max_follows)
    discovery = DiscoverySettings(0, memberships, alpha, epochs, seed)
    job = CommunityJob(accounts, communities, similarity, discovery, afresh)
    deriving, started = DeriveOptions(snapshots, context, name, keep), time.monotonic()
    with (
        runner(engine, on_threads) as run,
        output.progress_bars("Comparing", "Interests", "Influence") as progress,
    ):
        report, found = derive_communities(job, deriving, run, engine.cores, progress)
    print_communities(report, found, time.monotonic() - started, as_json)
