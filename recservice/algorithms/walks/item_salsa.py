"""SALSA on a real-time graph: walks from users to their items, and on to those items' users.

Resets cut a walk into legs, which all begin at a start, and how many legs get how far is known in
advance. So all legs of all walks move together, a step at a time. Those that meet at a vertex share
one draw, and are dealt out evenly among its neighbours. The steps are as many, and each is as
random, as if every walk went alone, but their sum is less noisy.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.walks.neighbours import Neighbours, WalkGraph, neighbours_in_parts
from recservice.kernels.compiler import F64, I64, kernel
from recservice.kernels.random import draw

VISIT = np.dtype(
    [
        ("user", np.int64),  # A hash, as is the item.
        ("item", np.int64),
        ("segment", np.int32),
        ("edge", np.int32),
        ("weight", np.float64),  # How many walks went this way, times the event's worth.
    ]
)

_VERTEX_WORK, _STEP_WORK = 300, 50_000  # In the time that it takes to read one id.


class Plan(NamedTuple):
    walks: int
    rounds: int
    """How many items each walk visits."""
    reset_probability: float
    seed: int

    def legs_at(self, depth: int) -> float:
        """How many legs visit more than this many items, on average."""
        reset = self.reset_probability
        beginnings = 1 + reset * (self.rounds - 1 - depth) if depth < self.rounds else 0
        return self.walks * beginnings * (1 - reset) ** depth


class Starts(NamedTuple):
    """Where walks begin, and begin again."""

    users: I64  # Hashes.
    weights: F64


class WalkResult(NamedTuple):
    visits: Any
    work: int
    forgone: float
    """How many of the planned visits were not made, for want of work."""


class _Frontier(NamedTuple):
    """Where the legs are, by hash, and how many are at each place."""

    vertices: I64
    legs: I64


class _StepResult(NamedTuple):
    visits: Any  # Of no use from an item to a user.
    onward: I64  # For each leg that goes on, the hash of where it is.
    work: int


def walk(
    walk_graph: WalkGraph,
    starts: Starts,
    plan: Plan,
    max_work: int,
    check_deadline: Callable[[], None],
) -> WalkResult:
    """All the steps of the plan, unless the work runs out first."""
    frontier, visits, work, number = _initial_frontier(starts, plan), [], 0, 0
    while len(frontier.legs) and (not number or work < max_work):
        depth, from_items = divmod(number, 2)
        share = 1.0 if from_items else plan.legs_at(depth + 1) / plan.legs_at(depth)
        number += 1
        seed, onward = _seed_of(plan.seed, number), []
        for part in _step(walk_graph, bool(from_items), frontier, share, seed):
            check_deadline()
            visits += [part.visits] * (not from_items)
            onward.append(part.onward)
            work += part.work
        frontier = _count_legs(np.sort(np.concatenate(onward)))
    made = sum(map(plan.legs_at, range((number + 1) // 2))) if len(frontier.legs) else None
    return WalkResult(joined_visits(visits), work, plan.walks * plan.rounds - made if made else 0)


def joined_visits(parts: list[Any]) -> Any:
    """As bytes, since NumPy copies records a field at a time."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([np.zeros(0, np.uint8), *(p.view(np.uint8) for p in parts)]).view(VISIT)


def _step(
    walk_graph: WalkGraph, from_items: bool, frontier: _Frontier, share: float, seed: int
) -> Iterator[_StepResult]:
    (vertices, counts), carry = frontier, _rounding_offset(seed)
    for drawn in neighbours_in_parts(walk_graph, from_items, vertices, counts, seed):
        done = len(drawn.coverage)
        visits, onward, carry = _distribute_legs(
            vertices[:done], counts[:done], drawn, share, carry
        )
        yield _StepResult(visits, onward, drawn.work + done * _VERTEX_WORK + _STEP_WORK)
        vertices, counts = vertices[done:], counts[done:]


@kernel
def _seed_of(seed: int, number: int) -> int:
    return draw(seed, number)


def _rounding_offset(seed: int) -> float:
    """To add before rounding down, so that the result is right on average."""
    return seed % 2**32 / 2**32


def _initial_frontier(starts: Starts, plan: Plan) -> _Frontier:
    sums, offset = np.cumsum(starts.weights), _rounding_offset(_seed_of(plan.seed, 0))
    legs = np.diff((sums / sums[-1] * plan.legs_at(0) + offset).astype(np.int64), prepend=0)
    return _Frontier(starts.users[legs > 0], legs[legs > 0])


@kernel
def _count_legs(leg_vertices: I64) -> _Frontier:
    """From the place of each leg, ascending."""
    frontier, size = (
        _Frontier(np.empty(len(leg_vertices), np.int64), np.zeros(len(leg_vertices), np.int64)),
        0,
    )
    for i in range(len(leg_vertices)):
        size += i == 0 or leg_vertices[i] != leg_vertices[i - 1]
        frontier.vertices[size - 1] = leg_vertices[i]
        frontier.legs[size - 1] += 1
    return _Frontier(frontier.vertices[:size], frontier.legs[:size])


@kernel
def _distribute_legs(
    vertices: I64, counts: I64, drawn: Neighbours, share: float, carry: float
) -> tuple[Any, I64, float]:
    """Where the legs at each vertex go. A `share` of them goes on; a part of a leg stays `carry`."""
    total = 0
    for count in counts:
        total += count
    visits, onward, size = np.empty(len(drawn.rows), VISIT), np.empty(total + 1, np.int64), 0
    for v in range(len(vertices)):
        first, choices = drawn.bounds[v], drawn.bounds[v + 1] - drawn.bounds[v]
        each, more = divmod(counts[v], choices) if 0 < choices < counts[v] else (1, 0)
        for row in range(first, first + choices):
            found, visit, legs = drawn.rows[row], visits[row], each + (row - first < more)
            visit.user, visit.item, visit.weight = vertices[v], found.hash, legs * found.worth
            visit.segment, visit.edge = found.segment, found.edge
            carry += legs * share
            while carry >= 1:
                onward[size], size, carry = found.hash, size + 1, carry - 1
    return visits, onward[:size], carry
