"""Step 2 of deriving a model: finding overlapping communities in the similarity graph.

The method is neighbourhood-aware Metropolis-Hastings, on a weighted, undirected graph. Each vertex
in turn proposes a new set of communities for itself, and accepts or rejects it by this score:

    alpha * (the weight of its neighbours in any of the communities) / (the mean edge weight)
    - (the number of members of the communities who are not its neighbours)

A non-neighbour who is in two of the communities counts twice, which saves listing the members.

An epoch goes through the vertices in batches. All vertices of a batch decide from the same
memberships, on any number of threads, so the result depends on the seed alone.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from recservice.kernels.compiler import F64, I64, ZERO, kernel, step
from recservice.kernels.random import random_bits, uniform
from recservice.kernels.sparse import (
    RowAccumulator,
    Sparse,
    add,
    bounds_of,
    finish_row,
    new_accumulator,
    sparse,
)

_NONE = -1
_SPARE_CANDIDATES = 2  # A vertex considers this many more communities than it may join.
_BATCHES = 64
_VERTICES_IN_A_TASK = 256
_NEGLIGIBLE_SCORE_GAP = 30  # A set that scores this much less than another is never drawn.
_MIN_COMMUNITY_SIZE = 2
_SEED_THRESHOLDS = 0.1, 0.3, 0.5, 0.75  # One for each pass of `_seed_empty_communities`.

Mapper = Callable[[Callable[[I64], Any], Iterable[I64]], Iterable[Any]]


class DiscoverySettings(NamedTuple):
    communities: int  # The most communities to find.
    memberships: int = 4
    """The most communities that one vertex may be in. The SimClusters paper calls it l."""
    alpha: float = 10.0  # A higher value gives larger communities.
    epochs: int = 5
    seed: int = 0


class _State(NamedTuple):
    """The current memberships. Threads only read them; `discover` writes them between batches."""

    graph: Sparse
    chosen: Any
    """An int32 row for each vertex: its communities, padded with `_NONE`."""
    sizes: I64  # How many members each community has.
    gain: float
    """The score for one unit of edge weight: alpha over the mean weight."""


def discover(
    graph: Sparse, settings: DiscoverySettings, earlier: Sparse | None = None, map_: Mapper = map
) -> Sparse:
    """A matrix with a row for each vertex, and a 1 in the column of each of its communities.

    The search starts from the `earlier` memberships, if given. `map_` runs the tasks of a batch,
    and may do so on several threads.
    """
    count, rng = len(graph.bounds) - 1, np.random.default_rng(settings.seed)
    chosen = np.full((count, settings.memberships), _NONE, np.int32)
    for position in range(settings.memberships if earlier else 0):
        assert earlier
        rows = np.flatnonzero(np.diff(earlier.bounds) > position)
        chosen[rows, position] = earlier.columns[earlier.bounds[rows] + position]
    gain = settings.alpha / graph.values.mean(dtype=np.float64) if len(graph.values) else 0.0
    state = _State(graph, chosen, np.zeros(settings.communities, np.int64), float(gain))
    _update_sizes(state, chosen, 1)
    for _ in range(settings.epochs):
        _drop_small_communities(state)
        _seed_empty_communities(state, rng.permutation(count), np.flatnonzero(state.sizes == 0))
        decide = partial(_sample_memberships, state, int(rng.integers(2**63)))
        for batch in np.array_split(rng.permutation(count), _BATCHES):
            tasks = np.array_split(batch, len(batch) // _VERTICES_IN_A_TASK + 1)
            decided = np.concatenate(list(map_(decide, tasks)))
            _update_sizes(state, chosen[batch], -1)
            _update_sizes(state, decided, 1)
            chosen[batch] = decided
    _drop_small_communities(state)
    columns = chosen[chosen != _NONE]
    return sparse(bounds_of((chosen != _NONE).sum(axis=1)), columns, np.ones(len(columns)))


def _update_sizes(state: _State, rows: Any, sign: int) -> None:
    """Add these rows of `chosen` to the communities' sizes, or subtract them if `sign` is -1."""
    state.sizes[:] += sign * np.bincount(rows[rows != _NONE], minlength=len(state.sizes))


def _drop_small_communities(state: _State) -> None:
    """Empty the communities that are too small, and move each row's padding back to its end."""
    chosen, are_small = state.chosen, state.sizes < _MIN_COMMUNITY_SIZE
    chosen[are_small[chosen]], state.sizes[are_small] = _NONE, 0
    chosen[:] = np.take_along_axis(chosen, np.argsort(chosen == _NONE, 1, kind="stable"), 1)


@kernel
def _seed_empty_communities(state: _State, order: I64, empty: I64) -> None:
    """Fill each empty community with an unassigned vertex and its unassigned neighbours.

    A vertex can be a seed only if the share of its edge weight that leads to members of communities
    is below a threshold. The threshold rises with each pass, so the least covered neighbourhoods go
    first.
    """
    (bounds, neighbours, weights), chosen, filled = state.graph, state.chosen, 0
    for threshold in _SEED_THRESHOLDS:
        for vertex in order:
            if filled == len(empty):
                return
            total = taken = 0.0
            for edge in range(bounds[vertex], bounds[vertex + 1]):
                total += weights[edge]
                taken += weights[edge] * (chosen[neighbours[edge], 0] != _NONE)
            if chosen[vertex, 0] == _NONE and taken < threshold * total:
                community, filled = empty[filled], filled + 1
                chosen[vertex, 0], state.sizes[community] = community, 1
                for other in neighbours[bounds[vertex] : bounds[vertex + 1]]:
                    if chosen[other, 0] == _NONE:
                        chosen[other, 0] = community
                        state.sizes[community] += 1


class _Scratch(NamedTuple):
    """One thread's working memory.

    The candidates are the communities that the current vertex considers, and are listed in
    `sums.done.columns`. A subset of them is a bit mask.
    """

    sums: RowAccumulator
    non_neighbours: I64  # For each community, how many members are not the vertex's neighbours.
    bits: I64
    """For each community, its bit if it is a candidate. The extra last one is for `_NONE`."""
    covered: F64  # For each subset. See `_sum_gains_by_subset`.
    scores: F64  # For each subset.


@step
def _choose_candidates(state: _State, vertex: int, scratch: _Scratch) -> tuple[int, float]:
    """Choose as candidates the neighbours' communities that score highest by themselves.

    Returns how many communities were touched, for the caller to clear, and the number of
    non-neighbours in the vertex's present communities.
    """
    (bounds, neighbours, weights), chosen, count = state.graph, state.chosen, ZERO
    sums, non_neighbours = scratch.sums, scratch.non_neighbours
    for edge in range(bounds[vertex], bounds[vertex + 1]):
        for position in range(chosen.shape[1]):
            community = chosen[neighbours[edge], position]
            if community == _NONE:
                break
            count = add(sums, count, community, state.gain * weights[edge])
            non_neighbours[community] -= 1
    own = 0.0
    for position in range(chosen.shape[1]):
        community = chosen[vertex, position]
        if community != _NONE:
            own += state.sizes[community] + non_neighbours[community] - 1
            non_neighbours[community] -= sums.totals[community] > 0
    for i in range(count):
        community = sums.touched[i]
        non_neighbours[community] += state.sizes[community]
        sums.totals[community] -= non_neighbours[community]
    finish_row(sums, count, ZERO, -_NEGLIGIBLE_SCORE_GAP * 1.0)
    return count, own


@step
def _sum_gains_by_subset(state: _State, vertex: int, scratch: _Scratch, candidates: int) -> float:
    """Set `covered[subset]` to the gain from the neighbours who are in no candidate outside it.

    This is the sum-over-subsets (zeta) transform. Returns the gain from the neighbours who share a
    community with the vertex now.
    """
    (bounds, neighbours, weights), chosen = state.graph, state.chosen
    bits, covered, own_bit, gain = scratch.bits, scratch.covered, 1 << candidates, 0.0
    for i in range(candidates):
        bits[scratch.sums.done.columns[i]] = 1 << i
    for position in range(chosen.shape[1]):
        bits[chosen[vertex, position]] |= own_bit
    bits[_NONE] = 0
    for subset in range(own_bit):
        covered[subset] = 0
    for edge in range(bounds[vertex], bounds[vertex + 1]):
        mask = 0
        for position in range(chosen.shape[1]):
            mask |= bits[chosen[neighbours[edge], position]]
        covered[mask & own_bit - 1] += state.gain * weights[edge]
        gain += state.gain * weights[edge] * (mask >= own_bit)
    for i in range(candidates):
        bits[scratch.sums.done.columns[i]] = 0
        for subset in range(own_bit):
            covered[subset] += covered[subset ^ 1 << i] if subset >> i & 1 else 0.0
    for position in range(chosen.shape[1]):
        bits[chosen[vertex, position]] = 0
    return gain


@step
def _propose(scratch: _Scratch, candidates: int, most: int, seed: int) -> int:
    """Score every subset of the candidates, and draw one that has at most `most` communities.

    The draw is by the softmax of the scores, with the Gumbel-max trick: add Gumbel noise to each
    score, and take the highest.
    """
    everything, best, drawn = (1 << candidates) - 1, -math.inf, 0
    for subset in range(everything + 1):
        score, size = scratch.covered[everything] - scratch.covered[everything ^ subset], 0
        for i in range(candidates):
            score -= scratch.non_neighbours[scratch.sums.done.columns[i]] * (subset >> i & 1)
            size += subset >> i & 1
        scratch.scores[subset] = score
        if size <= most and score > best - _NEGLIGIBLE_SCORE_GAP:
            noisy = score - math.log(-math.log(uniform(seed, subset)))
            best, drawn = (noisy, subset) if noisy > best else (best, drawn)
    return drawn


@kernel
def _sample_memberships(state: _State, seed: int, vertices: I64) -> Any:
    """Take one Metropolis-Hastings step for each vertex. Returns their new rows of `chosen`."""
    width, most = len(state.sizes), state.chosen.shape[1]
    max_candidates = most + _SPARE_CANDIDATES
    scratch = _Scratch(
        new_accumulator(1 + ZERO, width, max_candidates, max_candidates),
        np.zeros(width, np.int64),
        np.zeros(width + 1, np.int64),
        np.empty(1 << max_candidates),
        np.empty(1 << max_candidates),
    )
    decided = np.empty((len(vertices), most), np.int32)
    for row in range(len(vertices)):
        vertex, own_seed = vertices[row], random_bits(seed, vertices[row])
        touched, non_neighbours = _choose_candidates(state, vertex, scratch)
        candidates = scratch.sums.done.bounds[1]
        score = _sum_gains_by_subset(state, vertex, scratch, candidates) - non_neighbours
        subset, size = _propose(scratch, candidates, most, own_seed), 0
        is_accepted = math.log(uniform(own_seed, ZERO - 2)) < scratch.scores[subset] - score
        for position in range(most):
            decided[row, position] = _NONE if is_accepted else state.chosen[vertex, position]
        for i in range(candidates * is_accepted):
            if subset >> i & 1:
                decided[row, size], size = scratch.sums.done.columns[i], size + 1
        for i in range(touched):
            scratch.non_neighbours[scratch.sums.touched[i]] = 0
    return decided
