"""Every algorithm's scores at once, over one small graph around a user: the ranker's first stage.

The graph has the follows of four groups: the user's influencers, their circle of trust, their
peers (who follow the same accounts) and their fans (who follow them).
"""

from typing import NamedTuple

import numpy as np

from recservice.algorithms.walks.account_scores import (
    AccountSearch,
    own_circle,
    own_follows,
    salsa_scores,
    subgraph_around,
)
from recservice.algorithms.walks.followers import built_degrees, sample_followers
from recservice.algorithms.walks.follows import Follows, passed_on
from recservice.algorithms.walks.vertices import KEY, distinct_vertices
from recservice.kernels.compiler import F64, I64

_SAMPLES_PER_PEER = 8
_FIT_ROUNDS = 6


class AccountSignals(NamedTuple):
    """Vertex 0 is the user, and their influencers come next. Each array is by vertex."""

    follows: Follows
    influencers: int
    scores: dict[str, F64]
    guests: I64
    """Where the accounts that the caller brought along are."""
    popularities: F64
    """How many followers each influencer has."""
    reciprocated: int
    """How many of the sampled fans the user follows."""
    fans: int


def account_signals(search: AccountSearch, guests: I64) -> AccountSignals:
    own, seed = own_follows(search), search.walking.seed
    members, visits = own_circle(search, own)
    popularities = np.maximum(
        built_degrees(search.scope.layout, own.vertices[1:, KEY].copy())[0], 1
    )
    peers, similarities = _peers(search, own)
    fans, _ = sample_followers(search.scope, search.visibility, search.user, search.hubs // 2, seed)
    groups = members[: search.hubs // 2], peers[: search.hubs], fans
    others = members, peers, guests
    follows, hubs, known = subgraph_around(
        search, own, np.concatenate(groups), np.concatenate(others)
    )
    circle, _, fans = np.split(hubs, np.cumsum(list(map(len, groups[:-1]))))
    members, peers, guests = np.split(known, np.cumsum(list(map(len, others[:-1]))))
    graph = _Graph(follows)
    own_weights, is_fan = (
        graph.dense(own.targets, own.weights / (own.weights.max(initial=0) or 1)),
        graph.dense(fans, 1),
    )
    rarity = own_weights / graph.dense(own.targets, popularities, otherwise=1)
    cosines = graph.backward(own_weights) / np.sqrt(graph.degrees * max(len(own.targets), 1))
    search.check()
    scores = {
        "salsa": salsa_scores(follows, circle, visits[: len(circle)])[0],
        "pagerank": graph.dense(members, visits),
        "similar_to_followings": graph.forward(graph.backward(rarity) / graph.degrees),
        "common_neighbours": graph.forward(own_weights),
        "choosy_neighbours": graph.forward(own_weights / graph.degrees),
        "peers": graph.forward(cosines),
        "closest_peers": graph.forward(cosines**4),
        "co_followers": graph.forward(graph.backward(np.sqrt(rarity * own_weights))),
        "fit": graph.fit(own_weights, graph.degrees**-0.25, 20),
        "broad_fit": graph.fit(own_weights, np.ones(len(own_weights)), 150),
        "fans": graph.forward(is_fan),
        "choosy_fans": graph.forward(is_fan / graph.degrees),
        "is_fan": is_fan,
        "is_peer": graph.dense(peers, similarities),
    }
    reciprocated = int(is_fan[own.targets].sum())
    return AccountSignals(
        follows, len(own.targets), scores, guests, popularities, reciprocated, len(fans)
    )


def _peers(search: AccountSearch, own: Follows) -> tuple[I64, F64]:
    """A sample of the influencers' followers. Those who came up most, and among few, go first."""
    influencers = own.vertices[1 : 1 + search.hubs]
    each = min(_SAMPLES_PER_PEER * search.hubs // max(len(influencers), 1), search.hubs)
    sample, followed_rows = sample_followers(
        search.scope, search.visibility, influencers, each, search.walking.seed
    )
    peers, indexes = distinct_vertices(sample)
    similarities = np.bincount(
        indexes, np.bincount(followed_rows)[followed_rows] ** -0.5, len(peers)
    )
    order = np.lexsort((peers[:, KEY], -similarities))
    return peers[order], similarities[order].astype(np.float64)


class _Graph:
    def __init__(self, follows: Follows) -> None:
        self._sources, self._targets = follows.sources, follows.targets
        self.degrees = np.maximum(np.bincount(follows.sources, None, len(follows.vertices)), 1.0)

    def dense(self, indexes: I64, values: F64 | float, otherwise: float = 0) -> F64:
        spread = np.full(len(self.degrees), otherwise, np.float64)
        spread[indexes] = values
        return spread

    def forward(self, values: F64) -> F64:
        """From each account to those whom it follows."""
        return passed_on(values, self._sources, self._targets)

    def backward(self, values: F64) -> F64:
        """To their followers, but for the user."""
        sums = passed_on(values, self._targets, self._sources)
        sums[0] = 0
        return sums

    def fit(self, own_weights: F64, scales: F64, penalty: float) -> F64:
        """The mix of the others' follows that comes closest to the user's own.

        It is a ridge regression, by conjugate gradients. Unlike in a sum, many peers who are all
        alike count little more than one of them.
        """
        residual = direction = scales * self.backward(own_weights)
        mix = np.zeros(len(own_weights))
        for _ in range(_FIT_ROUNDS):
            if (error := np.square(residual).sum()) < 1e-12:
                break
            change = scales * self.backward(self.forward(scales * direction)) + penalty * direction
            length = error / (direction * change).sum()
            mix, residual = mix + length * direction, residual - length * change
            direction = residual + np.square(residual).sum() / error * direction
        return self.forward(scales * mix)
