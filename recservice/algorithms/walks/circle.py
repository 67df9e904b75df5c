"""The circle of trust: the accounts that a random walk with restarts visits most.

The share of the steps that reach an account is a Monte Carlo estimate of its personalized PageRank.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from recservice.algorithms.walks.subgraph import FollowSubgraph, surely_follows_more_than
from recservice.algorithms.walks.vertices import (
    KEY,
    distinct_vertices,
    follows_of_account,
    id_at,
    put_vertex,
)
from recservice.graphs.influencers import change_count, current_influencers
from recservice.graphs.network.live_follows import ID_BUFFER_BYTES
from recservice.graphs.network.user_follows import UserFollows, has_changes, id_in_follows
from recservice.graphs.snapshot.context import influencer_at, weight_number_at
from recservice.graphs.visibility import Visibility, may_visit
from recservice.kernels.compiler import F64, I64, kernel
from recservice.kernels.hash_table import find, hash_at, key_of
from recservice.kernels.memory import load_f64
from recservice.kernels.random import uniform, weighted_index

# The kernel returns after this much work, so that the deadline can be checked. Listing one follow
# is one unit of work, and a step costs `_STEP_WORK` units besides.
_WORK_PER_CALL, _STEP_WORK = 500_000, 25


class WalkSettings(NamedTuple):
    steps: int = 10_000
    reset_probability: float = 0.3
    min_visits: int = 1
    max_follows: int = 5000
    seed: int = 0


class Circle(NamedTuple):
    """The visited accounts, by falling score. The walk's starting accounts may be among them."""

    vertices: I64
    scores: F64  # Each account's share of the steps.


def circle_of(
    visibility: Visibility,
    start_follows: FollowSubgraph,
    weights: F64,
    walk_settings: WalkSettings,
    check_deadline: Callable[[], None],
) -> Circle:
    """Walk from the sources of `start_follows`, which are drawn by their `weights`.

    A restart goes straight to an account that a source follows, so it counts as a step.
    """
    running_sums = np.cumsum(
        weights[start_follows.sources]
        * start_follows.shares(start_follows.sources, start_follows.weights)
    )
    if not len(running_sums) or not running_sums[-1] > 0:
        return Circle(start_follows.vertices[:0], np.zeros(0))
    first_steps = start_follows.vertices[start_follows.targets]
    path = np.empty((walk_settings.steps, 3), np.int64)
    done = 0
    while done < walk_settings.steps:
        check_deadline()
        done = _walk(visibility, first_steps, running_sums, walk_settings, path, done)
    vertices, indexes = distinct_vertices(path)
    visits = np.bincount(indexes)
    order = np.lexsort((vertices[:, KEY], -visits))[
        : np.count_nonzero(visits >= walk_settings.min_visits)
    ]
    return Circle(vertices[order], visits[order] / walk_settings.steps)


@kernel
def _next_account(
    user_follows: UserFollows, max_follows: int, share: float
) -> tuple[bool, int, int]:
    """Draw one of an account's influencers by weight. `share` is a random number from 0 to 1.

    Returns whether there is an influencer to go on to, their key, and how many follows were listed.
    """
    context, (start, end) = user_follows.built, find(user_follows.built.users, user_follows.user)
    if surely_follows_more_than(user_follows, max_follows) or (
        start == end and not has_changes(user_follows)
    ):
        return False, 0, 0
    if not has_changes(user_follows):
        # Weights are sorted, so the first and the last tell whether all are equal. If they are,
        # an influencer can be drawn without listing the others.
        number = weight_number_at(context, start)
        if number == weight_number_at(context, end - 1) and load_f64(context.weights, 8 * number):
            slot = influencer_at(context, start + int(share * (end - start)))
            return True, key_of(hash_at(context.influencers, slot)), 0
    keys, weights = current_influencers(user_follows, max_follows + 1)
    for i in range(1, len(weights)):
        weights[i] += weights[i - 1]
    listed = end - start + change_count(user_follows)
    if not 0 < len(keys) <= max_follows or not weights[-1] > 0:
        return False, 0, listed
    return True, keys[weighted_index(weights, share)], listed


@kernel
def _walk(
    visibility: Visibility,
    first_steps: I64,
    running_sums: F64,
    walk_settings: WalkSettings,
    path: I64,
    done: int,
) -> int:
    """Fill `path` from row `done` on with the vertex that each step reaches.

    Returns how many rows are filled, which is not all if the work for one call ran out. A restart
    draws one of `first_steps` by the `running_sums` of their weights. Random numbers are
    counter-based, so the path does not depend on where the calls end.
    """
    id_buffer, work = np.empty(ID_BUFFER_BYTES, np.uint8), 0
    for i in range(done, len(path)):
        if work > _WORK_PER_CALL:
            return i
        work += _STEP_WORK
        if i and uniform(walk_settings.seed, 3 * i) >= walk_settings.reset_probability:
            user_follows = follows_of_account(visibility.scope, id_at(path, i - 1), id_buffer)
            share = uniform(walk_settings.seed, 3 * i + 1)
            is_found, key, listed = _next_account(user_follows, walk_settings.max_follows, share)
            work += listed
            if is_found and may_visit(visibility, key):
                put_vertex(path, i, id_in_follows(user_follows, key))
                continue
        first_step = weighted_index(running_sums, uniform(walk_settings.seed, 3 * i + 2))
        put_vertex(path, i, id_at(first_steps, first_step))
    return len(path)
