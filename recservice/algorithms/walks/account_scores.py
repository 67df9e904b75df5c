"""Scoring the accounts around a user, in the five ways of Twitter's Who To Follow paper.

Each algorithm copies the follows near the user into a small subgraph, and computes its scores on
that with NumPy. A hub is an account whose follows are read to give scores to others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from recservice.algorithms.walks.circle import Circle, WalkSettings, circle_of
from recservice.algorithms.walks.followers import are_followers_of_user, sample_followers
from recservice.algorithms.walks.subgraph import FollowSubgraph, follow_subgraph_of
from recservice.algorithms.walks.vertices import distinct_vertices
from recservice.graphs.network.scope import Scope
from recservice.graphs.visibility import Visibility
from recservice.kernels.compiler import F64, I64
from recservice.kernels.grouping import number_distinct

SALSA_ROUNDS = 4
SALSA_RESET = 0.7  # The share of the hubs' score that is reset after each round.
CIRCLE_SHARE = 0.2  # The part of that share that goes to the circle of trust, and not the user.


class AccountSearch(NamedTuple):
    """The inputs that every algorithm takes."""

    scope: Scope
    visibility: Visibility
    user: I64
    """The user, as a list of one vertex."""
    walk_settings: WalkSettings
    hubs: int  # The most hubs to use.
    check: Callable[[], None]
    """Raises once the deadline has passed."""


class ScoredAccounts(NamedTuple):
    """A subgraph with a score for each vertex.

    Vertex 0 is the user. The user's influencers come next, the strongest first.
    """

    follows: FollowSubgraph
    influencers: int  # How many influencers the user has in the subgraph.
    scores: F64


def own_follows(search: AccountSearch) -> FollowSubgraph:
    """The subgraph of the user's own follows, to which `max_follows` does not apply."""
    return follow_subgraph_of(
        search.visibility, search.user, np.arange(1), search.walk_settings.max_follows, 1
    )


def subgraph_around(
    search: AccountSearch, own: FollowSubgraph, hubs: I64, others: I64
) -> tuple[FollowSubgraph, I64, I64]:
    """The subgraph of the follows of the user, the user's influencers and the `hubs`.

    The `others` become vertices too, but their follows are not read. Also returns the indexes of
    the `hubs` and of the `others` among the vertices.
    """
    search.check()
    first, last = len(own.vertices), len(own.vertices) + len(hubs)
    known, indexes = distinct_vertices(np.concatenate([own.vertices, hubs, others]))
    # The last rows lose their edges first. Hubs give the scores, so they come before the
    # influencers, who give only the reasons.
    listed = np.concatenate([indexes[:1], indexes[first:last], indexes[1:first]])
    rows = listed[number_distinct(listed)[0]]
    follows = follow_subgraph_of(
        search.visibility, known, rows, search.walk_settings.max_follows, uncapped=1
    )
    return follows, indexes[first:last], indexes[last:]


def own_circle(search: AccountSearch, own: FollowSubgraph) -> Circle:
    return circle_of(search.visibility, own, np.ones(1), search.walk_settings, search.check)


def _salsa(search: AccountSearch) -> tuple[ScoredAccounts, F64]:
    """Returns the accounts with their authority scores, and the hub score of each vertex."""
    own = own_follows(search)
    members, visits = own_circle(search, own)
    follows, hubs, _ = subgraph_around(search, own, members[: search.hubs], members[:0])
    scores, hub_scores = salsa_scores(follows, hubs, visits[: search.hubs])
    return ScoredAccounts(follows, len(own.targets), scores), hub_scores


def salsa_scores(follows: FollowSubgraph, hubs: I64, visits: F64) -> tuple[F64, F64]:
    """Personalized SALSA. Returns each vertex's authority score and its hub score.

    In each round, scores pass from the hubs to the accounts that they follow, and back. Then 70% of
    the score is reset: a fifth of that to the hubs, by their `visits`, and the rest to the user.
    Without that fifth, a user who shares no influencer with the circle of trust would get no
    suggestions.
    """
    reset_scores = np.zeros(len(follows.vertices))
    reset_scores[hubs] = CIRCLE_SHARE * visits / visits.sum()
    reset_scores[0] += 1 - CIRCLE_SHARE
    rows = np.flatnonzero(reset_scores[follows.sources])
    sources, targets, weights = follows.sources[rows], follows.targets[rows], follows.weights[rows]
    forward, backward = follows.shares(sources, weights), follows.shares(targets, weights)
    hub_scores = reset_scores
    for _ in range(SALSA_ROUNDS):
        scores = follows.spread(hub_scores, sources, forward, targets)
        hub_scores = (1 - SALSA_RESET) * follows.spread(scores, targets, backward, sources)
        hub_scores += SALSA_RESET * reset_scores
    return follows.spread(hub_scores, sources, forward, targets), hub_scores


def salsa(search: AccountSearch) -> ScoredAccounts:
    return _salsa(search)[0]


def salsa_hubs(search: AccountSearch) -> ScoredAccounts:
    """SALSA's hub scores, kept only for accounts that share an influencer with the user."""
    scored, hub_scores = _salsa(search)
    vertices, sources, targets, _, _ = scored.follows
    shares = np.bincount(
        sources[(targets > 0) & (targets <= scored.influencers)], None, len(vertices)
    )
    return scored._replace(scores=hub_scores * (shares > 0))


def pagerank(search: AccountSearch) -> ScoredAccounts:
    """Each account's score in the user's circle of trust."""
    own = own_follows(search)
    circle = own_circle(search, own)
    follows, _, indexes = subgraph_around(
        search, own, circle.vertices[: search.hubs], circle.vertices
    )
    scores = np.zeros(len(follows.vertices))
    scores[indexes] = circle.scores
    return ScoredAccounts(follows, len(own.targets), scores)


def similar_to_followings(search: AccountSearch) -> ScoredAccounts:
    """Score accounts by what the followers of the user's influencers follow.

    Each influencer's weight is split evenly among a sample of their followers. Each of those
    followers splits their part among the accounts that they follow, by weight.
    """
    own = own_follows(search)
    influencers = own.vertices[1 : 1 + search.hubs]
    each = search.hubs // max(len(influencers), 1)
    sample, followed_rows = sample_followers(
        search.scope, search.visibility, influencers, each, search.walk_settings.seed
    )
    follows, hubs, _ = subgraph_around(search, own, sample, sample[:0])
    hub_scores = np.zeros(len(follows.vertices))
    np.add.at(
        hub_scores, hubs, own.weights[followed_rows] / np.bincount(followed_rows)[followed_rows]
    )
    shares = follows.shares(follows.sources, follows.weights)
    return ScoredAccounts(
        follows,
        len(own.targets),
        follows.spread(hub_scores, follows.sources, shares, follows.targets),
    )


def common_neighbours(search: AccountSearch) -> ScoredAccounts:
    """Each influencer adds their weight to everyone whom they follow."""
    own = own_follows(search)
    follows, _, _ = subgraph_around(search, own, own.vertices[:0], own.vertices[:0])
    weights = np.zeros(len(follows.vertices))
    weights[own.targets] = own.weights
    scores = follows.spread(weights, follows.sources, np.ones(1), follows.targets)
    return ScoredAccounts(follows, len(own.targets), scores)


def closure(search: AccountSearch) -> ScoredAccounts:
    """The scores of `common_neighbours`, kept only for accounts that follow the user."""
    scored = common_neighbours(search)
    search.check()
    closes = are_followers_of_user(search.visibility, scored.follows.vertices)
    return scored._replace(scores=scored.scores * closes)
