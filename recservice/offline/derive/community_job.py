"""`recservice derive communities`: the first stage of SimClusters, from a context to a model.

Comparing accounts, and summing interests and influence, are tasks that memory-map the context, on
threads or on Spark. The communities themselves are found in this process, since the similarity
graph is small compared with the context.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.communities.discovery import DiscoverySettings, discover
from recservice.algorithms.communities.follows import Accounts, most_followed, names_in
from recservice.algorithms.communities.profiles import (
    INTEREST_TRUNCATION,
    influences_of,
    interests_in,
)
from recservice.algorithms.communities.quality import Quality, quality_of
from recservice.algorithms.communities.similarity import (
    AccountSimilarity,
    SimilaritySettings,
    undirected,
)
from recservice.cores import usable_cores
from recservice.errors import DamagedFileError, InvalidInputError
from recservice.graphs.snapshot.community_model import KIND, TOP_PER_COMMUNITY, Model
from recservice.kernels.compiler import I64
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.sparse import Sparse, keep_entries
from recservice.kernels.vectors import VectorIndex, Vectors
from recservice.limits import check_name
from recservice.offline.build.context import BuildReport
from recservice.offline.derive.component import DeriveOptions, SourceContext, add_shared, source_for
from recservice.offline.derive.runners import Runner

# By default this many accounts are compared, or a tenth of all if that is more.
_ALWAYS_COMPARED = 100_000
_COMMUNITY_SIZE = 100
_TASKS = 64
_MOST_IN_A_TASK = 100_000

Progress = Callable[[float], None]


class CommunityJob(NamedTuple):
    """The settings of a derivation. A number that is None is chosen from the size of the graph."""

    accounts: int | None = None  # How many of the most followed accounts to compare.
    communities: int | None = None
    similarity: SimilaritySettings = SimilaritySettings()
    discovery: DiscoverySettings = DiscoverySettings(
        0
    )  # Its `communities` is ignored in favour of the field above.
    afresh: bool = False  # Whether to ignore the earlier model of the same name.


class CommunityReport(NamedTuple):
    """The derived model, and figures for the report."""

    model: Model
    accounts: int
    """How many accounts were compared."""
    edges: int  # How many edges the similarity graph has.
    quality: Quality
    is_continued: bool  # Whether the search started from an earlier model.


def derive_communities(
    job: CommunityJob,
    options: DeriveOptions,
    run: Runner,
    cores: int | None = None,
    progress: Sequence[Progress] = (lambda _: None,) * 3,
) -> tuple[BuildReport, CommunityReport]:
    """Derive a model, and add it to the snapshot.

    `progress` has a callback for each of three phases: similarity, interests and influence.
    """
    source, name = source_for(options), check_name("model", options.name)
    earlier = None if job.afresh else _earlier_model(source, name)
    everyone = most_followed(source.context, job.similarity.max_follows)
    wanted = job.accounts or max(_ALWAYS_COMPARED, len(everyone.hashes) // 10)
    accounts = Accounts(everyone.hashes[:wanted], everyone.followers[:wanted])
    count = job.communities or _default_community_count(len(accounts.hashes), earlier)

    graph = _similarity_graph(_SimilarityTask(source, accounts, job.similarity), run, progress[0])
    before = earlier.members.get(accounts.hashes).matrix if earlier else None
    before = keep_entries(before, before.columns < count) if before else None
    with ThreadPoolExecutor(usable_cores(cores)) as pool:
        chosen = discover(graph, job.discovery._replace(communities=count), before, pool.map)
    if not len(chosen.columns):
        raise InvalidInputError(
            f"{options.context} has no communities: no two accounts have enough followers in "
            "common. A lower --threshold may find some."
        )
    members = VectorIndex.of(Vectors.of(accounts.hashes, chosen).non_empty())
    model = _build_model(source, members, count, run, progress[1:])
    if not len(model.interests):
        raise InvalidInputError("No user has an interest: all follows of members have weight 0.")
    counts = {"communities": count, "accounts": len(members), "users": len(model.interests)}
    report = add_shared(source, options, KIND, model.write, counts)
    sizes = len(accounts.hashes), len(graph.columns) // 2
    return report, CommunityReport(
        model, *sizes, quality_of(graph, chosen, count), earlier is not None
    )


def _default_community_count(accounts: int, earlier: Model | None) -> int:
    """Enough for communities of about 100 accounts, or smaller ones in a small graph.

    It is never fewer than the earlier model has.
    """
    return max(accounts // _COMMUNITY_SIZE, math.isqrt(accounts), earlier.count if earlier else 1)


def _earlier_model(source: SourceContext, name: str) -> Model | None:
    """The snapshot's model of this name, if there is one and it comes from the same context."""
    found = source.manifest.component(KIND, name)
    if found is None or source.component.name not in found.made_from:
        return None
    try:
        model: Model = source.store.open_shared(found)
    except DamagedFileError as error:
        raise DamagedFileError(f"{error} Pass --afresh to do without it.") from None
    return model


def _with_progress(results: Iterable[Any], count: int, progress: Progress) -> Iterator[Any]:
    for done, result in enumerate(results, 1):
        progress(done / count)
        yield result


@dataclass
class _SimilarityTask:
    """Finds the neighbours of a share of the accounts.

    It may be pickled, so `_comparison` is built only where the task runs.
    """

    source: SourceContext
    accounts: Accounts
    similarity: SimilaritySettings

    @cached_property
    def _comparison(self) -> AccountSimilarity:
        return AccountSimilarity(self.source.context, self.accounts, self.similarity)

    def __call__(self, task: int) -> tuple[I64, Sparse]:
        # Take every nth account, so that each task gets some of the most followed.
        rows = np.arange(task, len(self.accounts.hashes), _TASKS)
        return rows, self._comparison.neighbours_of(rows)


def _similarity_graph(task: _SimilarityTask, run: Runner, progress: Progress) -> Sparse:
    parts = list(_with_progress(run(task, range(_TASKS)), _TASKS, progress))
    return undirected(parts, len(task.accounts.hashes))


def _interests(source: SourceContext, members: VectorIndex, count: int, partition: int) -> Vectors:
    return interests_in(source.context, members, count, partition)


def _influences(
    source: SourceContext, interests: VectorIndex, count: int, accounts: I64
) -> Vectors:
    return influences_of(source.context, interests, count, accounts)


def _build_model(
    source: SourceContext,
    members: VectorIndex,
    count: int,
    run: Runner,
    progress: Sequence[Progress],
) -> Model:
    """Compute interests and influence from the memberships, and index each community's leaders."""

    def index(
        task: Callable[[Any], Vectors], parts: Sequence[Any], on_progress: Progress
    ) -> VectorIndex:
        return VectorIndex.of(
            Vectors.concatenate(list(_with_progress(run(task, parts), len(parts), on_progress)))
        )

    partitions = range(source.manifest.partitions)
    interests = index(partial(_interests, source, members, count), partitions, progress[0])
    followed = np.sort(most_followed(source.context).hashes)
    shares = np.array_split(followed, max(_TASKS, len(followed) // _MOST_IN_A_TASK))
    influences = index(partial(_influences, source, interests, count), shares, progress[1])
    leaders = InvertedIndex.of(influences.vectors, count, TOP_PER_COMMUNITY)
    indexes = {"members": members, "interests": interests, "influences": influences}
    return Model.of(
        indexes, leaders, names_in(source.context, leaders.entries["hash"]), INTEREST_TRUNCATION
    )
