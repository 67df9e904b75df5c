"""`recservice derive ranker`: learning which candidates users go on to follow.

Some follows are hidden, and a scratch snapshot is built without them, with communities of its own.
So no feature has seen the follows that it is meant to predict. A logistic regression then learns to
tell the hidden follows from the other candidates.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from recservice.algorithms.communities.follows import slots_of
from recservice.algorithms.ranking.account_ranker import candidates_for
from recservice.algorithms.walks.account_scores import AccountSearch
from recservice.algorithms.walks.circle import WalkSettings
from recservice.algorithms.walks.vertices import KEY, vertices_in
from recservice.errors import InvalidInputError
from recservice.graphs.snapshot import community_model
from recservice.graphs.snapshot.context import Context, ContextPartition
from recservice.graphs.snapshot.ranker import KIND, Ranker
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.graphs.visibility import visibility_of
from recservice.kernels.compiler import F64, I64, Flags
from recservice.kernels.hash_table import hashes_of
from recservice.limits import DEFAULT_MODEL
from recservice.offline.build.context import BuildOptions, BuildReport, build_context
from recservice.offline.derive.community_job import CommunityJob, derive_communities
from recservice.offline.derive.component import (
    DeriveOptions,
    SourceContext,
    add_shared,
    snapshot_only_scope,
    source_for,
)
from recservice.offline.derive.edges import keys_in, with_ids
from recservice.offline.derive.runners import Runner, on_threads
from recservice.queries.common.account_fields import DEFAULT_HUBS
from recservice.queries.common.data import no_deadline

_HIDDEN_SHARE = 0.1
_NEGATIVE_SAMPLE_RATE = 0.15
# A feature counts linearly below this share of its typical value, and by its logarithm above.
_SCALE_SHARE = 0.3
_PENALTY = 10  # The strength of the L2 regularization.


class RankerJob(NamedTuple):
    users: int = 3000  # About how many users to learn from.
    seed: int = 0
    model: str | None = None
    """The community model to use. By default the one named `default`, if it is of this context."""


class Examples(NamedTuple):
    """One user's training examples. Each array has a row for each sampled candidate."""

    names: list[str]  # The name of each column of `features`.
    features: Any
    are_followed: Flags  # The labels: whether the candidate is a hidden follow.
    weights: F64


class RankerReport(NamedTuple):
    ranker: Ranker
    users: int  # How many users had follows hidden.
    hidden: int  # How many follows were hidden.
    found: int
    """How many of the hidden follows were among the candidates."""


def derive_ranker(
    job: RankerJob,
    options: DeriveOptions,
    run: Runner,
    cores: int | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> tuple[BuildReport, RankerReport]:
    source = source_for(options)
    model = _model_name(source, job.model)
    hidden, is_undirected = _choose_hidden_follows(source.context, job)
    pairs = np.concatenate(hidden)
    with tempfile.TemporaryDirectory(prefix="recservice-ranker-") as folder:
        building = BuildOptions(options.context, source.manifest.partitions)
        rest = _edges_without(source.context, pairs, is_undirected)
        build_context(rest, SnapshotStore(folder), building)
        scratch = DeriveOptions(folder, options.context, model or DEFAULT_MODEL)
        if model:
            community_job = CommunityJob(
                communities=source.shared(community_model.KIND, model).count
            )
            derive_communities(community_job, scratch, on_threads(cores), cores)
        task, parts = partial(_examples, source_for(scratch), model, job.seed), []
        for done, part in enumerate(run(task, list(enumerate(hidden))), 1):
            parts += part
            progress(done / len(hidden))
    ranker = _fit(parts, model)
    found = sum(int(part.are_followed.sum()) for part in parts)
    learned = RankerReport(ranker, len(np.unique(pairs[:, 0])), len(pairs), found)
    counts = {"users": learned.users, "hidden": learned.hidden, "found": found}
    return add_shared(source, options, KIND, ranker.write, counts), learned


def _model_name(source: SourceContext, asked: str | None) -> str | None:
    models = [c for c in source.manifest.components if c.kind == community_model.KIND]
    usable = [each.name for each in models if source.component.name in each.made_from]
    if asked and asked not in usable:
        known = ", ".join(usable) or "none"
        raise InvalidInputError(
            f"--model: {asked} is not a model of this context. It has: {known}."
        )
    return asked or (DEFAULT_MODEL if DEFAULT_MODEL in usable else None)


def _choose_hidden_follows(context: Context, job: RankerJob) -> tuple[list[I64], bool]:
    """Choose about a tenth of the follows of some random users: at least one each, and never all.

    Returns each partition's hidden follows, as rows of a user's key and an influencer's key. Also
    returns whether the graph is undirected, which is when the hashes of all edges have the same sum
    as the hashes of their reverses.
    """
    rng, partitions = np.random.default_rng(job.seed), _partitions_of(context)
    bounds = [slots_of(partition.layout.users)[1] for partition in partitions]
    eligible, hidden = sum(np.count_nonzero(np.diff(each) > 1) for each in bounds), []
    if not eligible:
        raise InvalidInputError("No user follows two accounts, so there is nothing to learn.")
    imbalance = 0
    for partition, own in zip(partitions, bounds, strict=True):
        sizes, is_hidden = np.diff(own), np.zeros(own[-1], np.bool_)
        is_drawn = (sizes > 1) & (rng.random(len(sizes)) < job.users / eligible)
        for start, size in zip(own[:-1][is_drawn], sizes[is_drawn], strict=True):
            count = np.clip(rng.binomial(size, _HIDDEN_SHARE), 1, size - 1)
            is_hidden[start + rng.choice(size, count, replace=False)] = True
        users, influencers, _ = keys_in(partition)
        hidden.append(np.column_stack([users[is_hidden], influencers[is_hidden]]))
        imbalance += int(
            (_edge_hashes(users, influencers) - _edge_hashes(influencers, users)).sum()
        )
    return hidden, imbalance % 2**64 == 0


def _partitions_of(context: Context) -> list[ContextPartition]:
    return [context.partitions[number] for number in range(context.count)]


def _edge_hashes(users: I64, influencers: I64) -> I64:
    """A hash of each edge, which differs from that of its reverse."""
    return hashes_of(hashes_of(users.copy()) + influencers)


def _edges_without(context: Context, pairs: I64, is_undirected: bool) -> Iterator[pa.RecordBatch]:
    """The context's edges, without the hidden `pairs`.

    In an undirected graph their reverses are left out too, since those would give the answer away.
    """
    hidden = _edge_hashes(*pairs.T)
    if is_undirected:
        hidden = np.append(hidden, _edge_hashes(*pairs.T[::-1]))
    for partition in _partitions_of(context):
        edges = keys_in(partition)
        is_hidden = pc.is_in(pa.array(_edge_hashes(*edges[:2])), pa.array(hidden))
        yield from with_ids(partition, edges).filter(pc.invert(is_hidden)).to_batches()


def _examples(
    source: SourceContext, model: str | None, seed: int, part: tuple[int, I64]
) -> list[Examples]:
    """The examples of one partition's users. `part` is the partition and its hidden follows."""
    (partition, pairs), scope, found = part, snapshot_only_scope(source.context), []
    communities = source.shared(community_model.KIND, model) if model else None
    rng, keys = np.random.default_rng([seed, partition]), np.unique(pairs[:, 0])
    users = vertices_in(source.context.partitions[partition].layout.names, keys)
    for user, hashed in zip(users, hashes_of(keys).tolist(), strict=True):
        visibility = visibility_of(scope.layout, hashed, partition)
        hidden = pairs[pairs[:, 0] == user[KEY], 1]
        search = AccountSearch(
            scope, visibility, user[None], WalkSettings(), DEFAULT_HUBS, no_deadline
        )
        around, places, features = candidates_for(search, communities)
        are_followed = np.isin(around.follows.vertices[places, KEY], hidden)
        # Nearly all candidates are negatives, so a sample of those is enough.
        rows = np.flatnonzero(
            are_followed | (rng.random(len(places)) < _negative_sample_rate(len(places)))
        )
        table = np.column_stack([values[rows] for values in features.values()]).astype(np.float32)
        # The rows of a user with many hidden follows count for less.
        weights = np.full(len(rows), len(hidden) ** -0.5)
        found.append(Examples(list(features), table, are_followed[rows], weights))
    return found


def _negative_sample_rate(candidates: int) -> float:
    """The share of a user's negatives to keep. A user with few candidates keeps all."""
    return 1 if candidates * _NEGATIVE_SAMPLE_RATE < 3 else _NEGATIVE_SAMPLE_RATE


def _fit(parts: list[Examples], model: str | None) -> Ranker:
    """Fit a logistic regression to the arcsinh of the scaled features.

    The standardization is folded into the slopes and the intercept, so a ranker need not store it.
    """
    if len({label for part in parts for label in part.are_followed.tolist()}) < 2:
        raise InvalidInputError(
            "There is too little to learn from: of the candidates, none was a hidden follow, or "
            "all were. The other algorithms need no training."
        )
    table, labels, weights = (np.concatenate(each) for each in list(zip(*parts, strict=True))[1:])
    typical = (np.abs(column[column != 0]) for column in table[labels].T)
    scales = np.array(
        [_SCALE_SHARE * np.median(each) if len(each) else 1 for each in typical], float
    )
    table, scaler = np.arcsinh(table / scales), StandardScaler(copy=False)
    regression = LogisticRegression(alpha=_PENALTY, solver="newton-cholesky")
    regression.fit(scaler.fit_transform(table), labels, weights)
    slopes = regression.coef_[0] / scaler.scale_
    intercept = float(regression.intercept_[0] - slopes @ scaler.mean_)
    arrays = {"scales": scales.view(np.uint8), "weights": slopes.view(np.uint8)}
    return Ranker(arrays, parts[0].names, intercept, model)
