"""SALSA on a real-time graph: walks from users to their items, and on to those items' users.

Resets cut a walk into legs, each of which begins at a starting user. How many legs reach each depth
on average is known in advance. So the legs of all walks move together, one step at a time, as in a
breadth-first search. Legs that meet at a vertex share one draw of its neighbours, and are split
evenly among them.

There are as many steps, and each is as random, as if every walk went alone, but the totals have
less variance. Fractions of legs are rounded by systematic sampling.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.walks.neighbours import Neighbours, WalkGraph, neighbours_in_parts
from recservice.kernels.compiler import F64, I64, kernel
from recservice.kernels.random import random_bits

VISIT = np.dtype(
    [
        ("user", np.int64),  # The user and the item are hashes.
        ("item", np.int64),
        # Where the event that joins the two is stored.
        ("segment", np.int32),
        ("edge", np.int32),
        ("weight", np.float64),  # The number of legs that went this way, times the event's worth.
    ]
)

# The fixed costs of a vertex and of a draw. A unit of work is the time to read one id.
_VERTEX_WORK, _STEP_WORK = 300, 50_000


class WalkPlan(NamedTuple):
    walks: int
    rounds: int
    """How many items each walk visits."""
    reset_probability: float
    seed: int

    def legs_at(self, depth: int) -> float:
        """How many legs visit more than `depth` items, on average."""
        reset = self.reset_probability
        beginnings = 1 + reset * (self.rounds - 1 - depth) if depth < self.rounds else 0
        return self.walks * beginnings * (1 - reset) ** depth


class WalkStarts(NamedTuple):
    """The users at whom walks begin, and begin again after a reset."""

    users: I64  # Hashes.
    weights: F64


class WalkResult(NamedTuple):
    visits: Any  # An array of `VISIT`.
    work: int
    skipped_visits: float
    """How many of the planned visits were not made, because `max_work` was reached."""


class _Frontier(NamedTuple):
    """The hashes of the vertices that the legs have reached, and the number of legs at each."""

    vertices: I64
    legs: I64


class _StepResult(NamedTuple):
    visits: Any  # An array of `VISIT`. It is meaningless for a step from items to users.
    onward: I64  # For each leg that goes on, the hash of the vertex that it has reached.
    work: int


def walk(
    walk_graph: WalkGraph,
    starts: WalkStarts,
    plan: WalkPlan,
    max_work: int,
    check_deadline: Callable[[], None],
) -> WalkResult:
    """Take all steps of the plan, or stop after the step in which the work reaches `max_work`."""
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
    """Concatenate arrays of `VISIT` as bytes, since NumPy copies records a field at a time."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([np.zeros(0, np.uint8), *(p.view(np.uint8) for p in parts)]).view(VISIT)


def _step(
    walk_graph: WalkGraph, from_items: bool, frontier: _Frontier, share: float, seed: int
) -> Iterator[_StepResult]:
    """Move every leg by one edge, some vertices at a time. A `share` of the legs then goes on."""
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
    """The seed of the step with this number. Python cannot call `random_bits` itself."""
    return random_bits(seed, number)


def _rounding_offset(seed: int) -> float:
    """A random fraction to add before rounding down, so that the result is right on average."""
    return seed % 2**32 / 2**32


def _initial_frontier(starts: WalkStarts, plan: WalkPlan) -> _Frontier:
    """Split all legs among the starting users, by weight."""
    sums, offset = np.cumsum(starts.weights), _rounding_offset(_seed_of(plan.seed, 0))
    legs = np.diff((sums / sums[-1] * plan.legs_at(0) + offset).astype(np.int64), prepend=0)
    return _Frontier(starts.users[legs > 0], legs[legs > 0])


@kernel
def _count_legs(hashes: I64) -> _Frontier:
    """Run-length encode `hashes`, which has the vertex of each leg, in ascending order."""
    frontier, size = _Frontier(np.empty(len(hashes), np.int64), np.zeros(len(hashes), np.int64)), 0
    for i in range(len(hashes)):
        size += i == 0 or hashes[i] != hashes[i - 1]
        frontier.vertices[size - 1] = hashes[i]
        frontier.legs[size - 1] += 1
    return _Frontier(frontier.vertices[:size], frontier.legs[:size])


@kernel
def _distribute_legs(
    vertices: I64, counts: I64, drawn: Neighbours, share: float, carry: float
) -> tuple[Any, I64, float]:
    """Split the `counts[v]` legs at each vertex evenly among its drawn neighbours.

    A `share` of the legs goes on, and the fraction of a leg that is left over is carried to the
    next neighbour. Returns the visits, the new vertex of each leg that goes on, and the last
    `carry`.
    """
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
