"""Step 2: neighbourhood-aware Metropolis-Hastings, on a weighted, undirected graph.

A set of communities is worth, to a vertex, alpha times the weight of the neighbours who are in one
of them, less the members who are not its neighbours. Weights count against their mean. A stranger
who is in two of the communities counts twice, which spares listing the members.

An epoch goes through the vertices in batches. All of a batch decide on the same memberships, on
any number of threads, so the result depends on the seed alone.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from recservice.kernels.compiler import F64, I64, ZERO, kernel, step
from recservice.kernels.random import draw, uniform
from recservice.kernels.sparse import Sparse, Sums, add, bounds_of, finish_row, new_sums, sparse

_NONE = -1
_SPARE_CANDIDATES = 2
_BATCHES = 64
_VERTICES_IN_A_TASK = 256
_HOPELESS = 30  # A set that is worth this much less than another is never drawn.
_SMALLEST = 2
_SEED_BARS = 0.1, 0.3, 0.5, 0.75

Mapper = Callable[[Callable[[I64], Any], Iterable[I64]], Iterable[Any]]


class Sampling(NamedTuple):
    communities: int
    memberships: int = 4
    """The most that a vertex has: the paper's l."""
    alpha: float = 10.0
    epochs: int = 5
    seed: int = 0


class _State(NamedTuple):
    graph: Sparse
    chosen: Any
    """A row for each vertex: its communities, and then `_NONE`."""
    sizes: I64
    gain: float
    """For each unit of weight."""


def discover(
    graph: Sparse, sampling: Sampling, earlier: Sparse | None = None, map_: Mapper = map
) -> Sparse:
    """Each vertex's communities, with the value 1. It goes on from the `earlier` ones."""
    count, rng = len(graph.bounds) - 1, np.random.default_rng(sampling.seed)
    chosen = np.full((count, sampling.memberships), _NONE, np.int32)
    for place in range(sampling.memberships if earlier else 0):
        assert earlier
        rows = np.flatnonzero(np.diff(earlier.bounds) > place)
        chosen[rows, place] = earlier.columns[earlier.bounds[rows] + place]
    gain = sampling.alpha / graph.values.mean(dtype=np.float64) if len(graph.values) else 0.0
    state = _State(graph, chosen, np.zeros(sampling.communities, np.int64), float(gain))
    _tally(state, chosen, 1)
    for _ in range(sampling.epochs):
        _disband_small(state)
        _seed(state, rng.permutation(count), np.flatnonzero(state.sizes == 0))
        decide = partial(_decide, state, int(rng.integers(2**63)))
        for batch in np.array_split(rng.permutation(count), _BATCHES):
            tasks = np.array_split(batch, len(batch) // _VERTICES_IN_A_TASK + 1)
            decided = np.concatenate(list(map_(decide, tasks)))
            _tally(state, chosen[batch], -1)
            _tally(state, decided, 1)
            chosen[batch] = decided
    _disband_small(state)
    columns = chosen[chosen != _NONE]
    return sparse(bounds_of((chosen != _NONE).sum(axis=1)), columns, np.ones(len(columns)))


def _tally(state: _State, rows: Any, sign: int) -> None:
    state.sizes[:] += sign * np.bincount(rows[rows != _NONE], minlength=len(state.sizes))


def _disband_small(state: _State) -> None:
    chosen, are_small = state.chosen, state.sizes < _SMALLEST
    chosen[are_small[chosen]], state.sizes[are_small] = _NONE, 0
    chosen[:] = np.take_along_axis(chosen, np.argsort(chosen == _NONE, 1, kind="stable"), 1)


@kernel
def _seed(state: _State, order: I64, empty: I64) -> None:
    """Fill each empty community with a vertex's neighbourhood, the least taken ones first."""
    (bounds, neighbours, weights), chosen, filled = state.graph, state.chosen, 0
    for bar in _SEED_BARS:
        for vertex in order:
            if filled == len(empty):
                return
            total = taken = 0.0
            for edge in range(bounds[vertex], bounds[vertex + 1]):
                total += weights[edge]
                taken += weights[edge] * (chosen[neighbours[edge], 0] != _NONE)
            if chosen[vertex, 0] == _NONE and taken < bar * total:
                community, filled = empty[filled], filled + 1
                chosen[vertex, 0], state.sizes[community] = community, 1
                for other in neighbours[bounds[vertex] : bounds[vertex + 1]]:
                    if chosen[other, 0] == _NONE:
                        chosen[other, 0] = community
                        state.sizes[community] += 1


class _Scratch(NamedTuple):
    sums: Sums
    strangers: I64  # By community.
    bits: I64  # By community: a bit for each candidate.
    covered: F64  # By set of candidates.
    worths: F64


@step
def _survey(state: _State, vertex: int, scratch: _Scratch) -> tuple[int, float]:
    """Choose the candidates: the neighbours' communities that are worth most by themselves.

    Returns how many, and the number of strangers in the vertex's own communities.
    """
    (bounds, neighbours, weights), chosen, count = state.graph, state.chosen, ZERO
    sums, strangers = scratch.sums, scratch.strangers
    for edge in range(bounds[vertex], bounds[vertex + 1]):
        for place in range(chosen.shape[1]):
            community = chosen[neighbours[edge], place]
            if community == _NONE:
                break
            count = add(sums, count, community, state.gain * weights[edge])
            strangers[community] -= 1
    own = 0.0
    for place in range(chosen.shape[1]):
        community = chosen[vertex, place]
        if community != _NONE:
            own += state.sizes[community] + strangers[community] - 1
            strangers[community] -= sums.totals[community] > 0
    for i in range(count):
        community = sums.touched[i]
        strangers[community] += state.sizes[community]
        sums.totals[community] -= strangers[community]
    finish_row(sums, count, ZERO, -_HOPELESS * 1.0)
    return count, own


@step
def _cover(state: _State, vertex: int, scratch: _Scratch, candidates: int) -> float:
    """For each set of candidates, the gain from the neighbours who have no candidate outside it.

    Returns the gain from those who share a community with the vertex now.
    """
    (bounds, neighbours, weights), chosen = state.graph, state.chosen
    bits, covered, own_bit, gain = scratch.bits, scratch.covered, 1 << candidates, 0.0
    for i in range(candidates):
        bits[scratch.sums.done.columns[i]] = 1 << i
    for place in range(chosen.shape[1]):
        bits[chosen[vertex, place]] |= own_bit
    bits[_NONE] = 0
    for subset in range(own_bit):
        covered[subset] = 0
    for edge in range(bounds[vertex], bounds[vertex + 1]):
        mask = 0
        for place in range(chosen.shape[1]):
            mask |= bits[chosen[neighbours[edge], place]]
        covered[mask & own_bit - 1] += state.gain * weights[edge]
        gain += state.gain * weights[edge] * (mask >= own_bit)
    for i in range(candidates):
        bits[scratch.sums.done.columns[i]] = 0
        for subset in range(own_bit):
            covered[subset] += covered[subset ^ 1 << i] if subset >> i & 1 else 0.0
    for place in range(chosen.shape[1]):
        bits[chosen[vertex, place]] = 0
    return gain


@step
def _propose(scratch: _Scratch, candidates: int, most: int, seed: int) -> int:
    """Draw a set by the softmax of their worths, which is the best after Gumbel noise."""
    everything, best, drawn = (1 << candidates) - 1, -math.inf, 0
    for subset in range(everything + 1):
        worth, size = scratch.covered[everything] - scratch.covered[everything ^ subset], 0
        for i in range(candidates):
            worth -= scratch.strangers[scratch.sums.done.columns[i]] * (subset >> i & 1)
            size += subset >> i & 1
        scratch.worths[subset] = worth
        if size <= most and worth > best - _HOPELESS:
            noisy = worth - math.log(-math.log(uniform(seed, subset)))
            best, drawn = (noisy, subset) if noisy > best else (best, drawn)
    return drawn


@kernel
def _decide(state: _State, seed: int, vertices: I64) -> Any:
    """The new rows of `chosen`."""
    width, most = len(state.sizes), state.chosen.shape[1]
    room = most + _SPARE_CANDIDATES
    scratch = _Scratch(
        new_sums(1 + ZERO, width, room, room),
        np.zeros(width, np.int64),
        np.zeros(width + 1, np.int64),
        np.empty(1 << room),
        np.empty(1 << room),
    )
    decided = np.empty((len(vertices), most), np.int32)
    for row in range(len(vertices)):
        vertex, own_seed = vertices[row], draw(seed, vertices[row])
        touched, strangers = _survey(state, vertex, scratch)
        candidates = scratch.sums.done.bounds[1]
        worth = _cover(state, vertex, scratch, candidates) - strangers
        subset, size = _propose(scratch, candidates, most, own_seed), 0
        is_taken = math.log(uniform(own_seed, ZERO - 2)) < scratch.worths[subset] - worth
        for place in range(most):
            decided[row, place] = _NONE if is_taken else state.chosen[vertex, place]
        for i in range(candidates * is_taken):
            if subset >> i & 1:
                decided[row, size], size = scratch.sums.done.columns[i], size + 1
        for i in range(touched):
            scratch.strangers[scratch.sums.touched[i]] = 0
    return decided
