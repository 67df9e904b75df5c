"""The ranker's first stage: every algorithm's scores at once, over one subgraph around a user.

The subgraph has the follows of four groups: the user's influencers, the user's circle of trust,
peers (who follow the same accounts as the user) and fans (who follow the user).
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
from recservice.algorithms.walks.followers import sample_followers, snapshot_degrees
from recservice.algorithms.walks.subgraph import FollowSubgraph, sum_along_edges
from recservice.algorithms.walks.vertices import KEY, distinct_vertices
from recservice.kernels.compiler import F64, I64

_SAMPLES_PER_PEER = 8
_FIT_ROUNDS = 6  # Iterations of conjugate gradients.


class AccountSignals(NamedTuple):
    """Scores for a subgraph's vertices. Vertex 0 is the user, and their influencers come next."""

    follows: FollowSubgraph
    influencers: int  # How many influencers the user has in the subgraph.
    scores: dict[str, F64]
    """Each signal's score for every vertex. Stored rankers name these keys, so never change one."""
    extras: I64
    """The indexes of the accounts that the caller asked to have among the vertices."""
    popularities: F64
    """How many followers each influencer has in the snapshot, but at least 1."""
    reciprocated: int
    """How many of the sampled fans the user follows."""
    fans: int  # How many fans were sampled.


def account_signals(search: AccountSearch, extras: I64) -> AccountSignals:
    """Compute all signals. `extras` are more accounts to include among the vertices."""
    own, seed = own_follows(search), search.walk_settings.seed
    members, visits = own_circle(search, own)
    popularities = np.maximum(snapshot_degrees(search.scope, own.vertices[1:, KEY].copy())[0], 1)
    peers, similarities = _peers(search, own)
    fans, _ = sample_followers(search.scope, search.visibility, search.user, search.hubs // 2, seed)
    groups = members[: search.hubs // 2], peers[: search.hubs], fans
    others = members, peers, extras
    follows, hubs, known = subgraph_around(
        search, own, np.concatenate(groups), np.concatenate(others)
    )
    circle, _, fans = np.split(hubs, np.cumsum(list(map(len, groups[:-1]))))
    members, peers, extras = np.split(known, np.cumsum(list(map(len, others[:-1]))))
    graph = _Graph(follows)
    own_weights = graph.dense(own.targets, own.weights / (own.weights.max(initial=0) or 1))
    is_fan = graph.dense(fans, 1)
    # An influencer with few followers says more about the user's taste.
    rarity = own_weights / graph.dense(own.targets, popularities, otherwise=1)
    # The cosine between each account's follows and the user's.
    cosines = graph.backward(own_weights) / np.sqrt(graph.degrees * max(len(own.targets), 1))
    search.check()
    # In a "choosy" signal, an account splits its vote among all that it follows.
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
        follows, len(own.targets), scores, extras, popularities, reciprocated, len(fans)
    )


def _peers(search: AccountSearch, own: FollowSubgraph) -> tuple[I64, F64]:
    """A sample of the followers of the user's influencers, and their similarities, highest first.

    A peer gains from each influencer's sample that they are in, and gains more from a small sample.
    """
    influencers = own.vertices[1 : 1 + search.hubs]
    each = min(_SAMPLES_PER_PEER * search.hubs // max(len(influencers), 1), search.hubs)
    sample, followed_rows = sample_followers(
        search.scope, search.visibility, influencers, each, search.walk_settings.seed
    )
    peers, indexes = distinct_vertices(sample)
    similarities = np.bincount(
        indexes, np.bincount(followed_rows)[followed_rows] ** -0.5, len(peers)
    )
    order = np.lexsort((peers[:, KEY], -similarities))
    return peers[order], similarities[order].astype(np.float64)


class _Graph:
    """Products of a vector, with a value for each vertex, and a subgraph's unweighted adjacency."""

    def __init__(self, follows: FollowSubgraph) -> None:
        self._sources, self._targets = follows.sources, follows.targets
        self.degrees = np.maximum(np.bincount(follows.sources, None, len(follows.vertices)), 1.0)

    def dense(self, indexes: I64, values: F64 | float, otherwise: float = 0) -> F64:
        """A vector that has `values` at `indexes`, and `otherwise` everywhere else."""
        spread = np.full(len(self.degrees), otherwise, np.float64)
        spread[indexes] = values
        return spread

    def forward(self, values: F64) -> F64:
        """For each account, the sum of the values of its followers."""
        return sum_along_edges(values, self._sources, self._targets)

    def backward(self, values: F64) -> F64:
        """For each account, the sum of the values of those that it follows. The user gets 0."""
        sums = sum_along_edges(values, self._targets, self._sources)
        sums[0] = 0
        return sums

    def fit(self, own_weights: F64, scales: F64, penalty: float) -> F64:
        """The weighted sum of other accounts' follows that comes closest to the user's own follows.

        This is a ridge regression, solved by conjugate gradients. `scales` multiplies each
        account's follows. Unlike in a plain sum, many peers who are all alike count for little more
        than one of them.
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
