"""Every algorithm's scores at once, over one small graph around a user: the ranker's first stage.

The graph has the follows of four groups: the user's influencers, their circle of trust, their
peers (who follow the same accounts) and their fans (who follow them).
"""

from typing import NamedTuple

import numpy as np

from recservice.algorithms.walks.account_scores import (
    AccountSearch,
    around,
    own_circle,
    own_follows,
    salsa_scores,
)
from recservice.algorithms.walks.followers import built_degrees, sample_followers
from recservice.algorithms.walks.follows import Follows, passed_on
from recservice.algorithms.walks.vertices import KEY, distinct
from recservice.kernels.compiler import F64, I64

_SAMPLED_FOR_A_PEER = 8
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
    peers, likenesses = _peers(search, own)
    fans, _ = sample_followers(search.scope, search.visibility, search.user, search.hubs // 2, seed)
    groups = members[: search.hubs // 2], peers[: search.hubs], fans
    others = members, peers, guests
    follows, hubs, known = around(search, own, np.concatenate(groups), np.concatenate(others))
    circle, _, fans = np.split(hubs, np.cumsum(list(map(len, groups[:-1]))))
    members, peers, guests = np.split(known, np.cumsum(list(map(len, others[:-1]))))
    graph = _Graph(follows)
    mine, is_fan = (
        graph.at(own.targets, own.weights / (own.weights.max(initial=0) or 1)),
        graph.at(fans, 1),
    )
    rarity = mine / graph.at(own.targets, popularities, otherwise=1)
    cosines = graph.back(mine) / np.sqrt(graph.degrees * max(len(own.targets), 1))
    search.check()
    scores = {
        "salsa": salsa_scores(follows, circle, visits[: len(circle)])[0],
        "pagerank": graph.at(members, visits),
        "similar_to_followings": graph.forth(graph.back(rarity) / graph.degrees),
        "common_neighbours": graph.forth(mine),
        "choosy_neighbours": graph.forth(mine / graph.degrees),
        "peers": graph.forth(cosines),
        "closest_peers": graph.forth(cosines**4),
        "co_followers": graph.forth(graph.back(np.sqrt(rarity * mine))),
        "fit": graph.fit(mine, graph.degrees**-0.25, 20),
        "broad_fit": graph.fit(mine, np.ones(len(mine)), 150),
        "fans": graph.forth(is_fan),
        "choosy_fans": graph.forth(is_fan / graph.degrees),
        "is_fan": is_fan,
        "is_peer": graph.at(peers, likenesses),
    }
    reciprocated = int(is_fan[own.targets].sum())
    return AccountSignals(
        follows, len(own.targets), scores, guests, popularities, reciprocated, len(fans)
    )


def _peers(search: AccountSearch, own: Follows) -> tuple[I64, F64]:
    """A sample of the influencers' followers. Those who came up most, and among few, go first."""
    influencers = own.vertices[1 : 1 + search.hubs]
    each = min(_SAMPLED_FOR_A_PEER * search.hubs // max(len(influencers), 1), search.hubs)
    sample, whose = sample_followers(
        search.scope, search.visibility, influencers, each, search.walking.seed
    )
    peers, places = distinct(sample)
    likenesses = np.bincount(places, np.bincount(whose)[whose] ** -0.5, len(peers))
    order = np.lexsort((peers[:, KEY], -likenesses))
    return peers[order], likenesses[order].astype(np.float64)


class _Graph:
    def __init__(self, follows: Follows) -> None:
        self._sources, self._targets = follows.sources, follows.targets
        self.degrees = np.maximum(np.bincount(follows.sources, None, len(follows.vertices)), 1.0)

    def at(self, places: I64, values: F64 | float, otherwise: float = 0) -> F64:
        spread = np.full(len(self.degrees), otherwise, np.float64)
        spread[places] = values
        return spread

    def forth(self, values: F64) -> F64:
        """From each account to those whom it follows."""
        return passed_on(values, self._sources, self._targets)

    def back(self, values: F64) -> F64:
        """To their followers, but for the user."""
        sums = passed_on(values, self._targets, self._sources)
        sums[0] = 0
        return sums

    def fit(self, mine: F64, scales: F64, penalty: float) -> F64:
        """The mix of the others' follows that comes closest to the user's own.

        It is a ridge regression, by conjugate gradients. Unlike in a sum, many peers who are all
        alike count little more than one of them.
        """
        residual = direction = scales * self.back(mine)
        mix = np.zeros(len(mine))
        for _ in range(_FIT_ROUNDS):
            if (error := np.square(residual).sum()) < 1e-12:
                break
            change = scales * self.back(self.forth(scales * direction)) + penalty * direction
            length = error / (direction * change).sum()
            mix, residual = mix + length * direction, residual - length * change
            direction = residual + np.square(residual).sum() / error * direction
        return self.forth(scales * mix)
