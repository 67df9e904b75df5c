"""The ranker's candidates and their features. Training and serving both use this code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.communities.nearest import nearest_accounts
from recservice.algorithms.communities.scoring import QueryVector, interest_of
from recservice.algorithms.ranking.account_signals import AccountSignals, account_signals
from recservice.algorithms.walks.account_scores import AccountSearch, ScoredAccounts
from recservice.algorithms.walks.followers import are_followers_of_user, snapshot_degrees
from recservice.algorithms.walks.top_accounts import top_vertices
from recservice.algorithms.walks.vertices import KEY
from recservice.graphs.snapshot.community_model import KIND as MODEL_KIND
from recservice.graphs.snapshot.community_model import Model
from recservice.graphs.snapshot.ranker import KIND as RANKER_KIND
from recservice.graphs.snapshot.ranker import Ranker
from recservice.kernels.compiler import F64, I64
from recservice.kernels.hash_table import hashes_of

DEPTH = 120
"""The least number of candidates that are taken from each source."""

_SOURCES = (
    *("salsa", "pagerank", "similar_to_followings", "common_neighbours", "closest_peers"),
    *("fit", "broad_fit", "choosy_fans", "is_fan", "is_peer"),
)
_RELATIVE = (
    *("salsa", "pagerank", "similar_to_followings", "common_neighbours", "choosy_neighbours"),
    *("closest_peers", "fit", "broad_fit", "co_follower_cosine"),
)
_NO_KEYS = np.zeros(0, np.int64)


class Ranking(NamedTuple):
    """A trained ranker, and the model of communities that it was trained with, if any."""

    ranker: Ranker
    model: Model | None


def ranking_for(context: str, shared: Callable[[str, str | None], Any]) -> Ranking | None:
    """The context's ranker, if it has one. `shared` looks up a snapshot's file by kind and name."""
    ranker = shared(RANKER_KIND, context)
    return Ranking(ranker, shared(MODEL_KIND, ranker.model)) if ranker else None


class Candidates(NamedTuple):
    around: ScoredAccounts
    """The graph around the user, with scores of zero."""
    places: I64
    """The index of each candidate among the vertices of that graph."""
    features: dict[str, F64]
    """Stored rankers refer to the features by name, so a name must never change its meaning."""


def ranker_scores(ranking: Ranking, wanted: int, search: AccountSearch) -> ScoredAccounts:
    """Score the candidates with the ranker. `wanted` includes those that the caller will drop."""
    around, places, features = candidates_for(search, ranking.model, max(DEPTH, wanted))
    around.scores[places] = ranking.ranker.scores(features)
    return around


def candidates_for(search: AccountSearch, model: Model | None, depth: int = DEPTH) -> Candidates:
    by_communities, visibility = search.user[:0], search.visibility
    if model:
        interests = QueryVector.of(interest_of(model, visibility), model, by_cosine=False)
        _, by_communities = nearest_accounts(interests, model, visibility, _NO_KEYS, depth)
    found = account_signals(search, by_communities)
    around = ScoredAccounts(found.follows, found.influencers, np.zeros(len(found.follows.vertices)))
    scored = (around._replace(scores=found.scores[name]) for name in _SOURCES)
    tops = [top_vertices(visibility, each, _NO_KEYS, depth) for each in scored]
    places = np.unique(np.concatenate([found.extras, *tops])) if found.influencers else _NO_KEYS
    features, keys = _features(search, found, places), found.follows.vertices[places, KEY]
    features["affinity"] = features["influence"] = np.zeros(len(places))
    if model:
        influences = model.influences.get(hashes_of(keys))
        features["affinity"] = interests._replace(by_cosine=True).scores(influences)
        features["influence"] = _relative(interests.scores(influences))
    return Candidates(around, places, features)


def _features(search: AccountSearch, found: AccountSignals, places: I64) -> dict[str, F64]:
    vertices, ones = found.follows.vertices[places], np.ones(len(places))
    features = {name: scores[places] for name, scores in found.scores.items() if name != "is_fan"}
    followers, influencers = snapshot_degrees(search.scope, vertices[:, KEY].copy())
    popularity, own = np.maximum(followers, 1), max(found.influencers, 1)
    features["co_follower_cosine"] = features.pop("co_followers") / np.sqrt(popularity) / own
    for name in ("similar_to_followings", "common_neighbours", "peers", "closest_peers"):
        features[f"{name}_by_followers"] = features[name] / popularity
    features |= {f"{name}_relative": _relative(features[name]) for name in _RELATIVE}
    follows_back = are_followers_of_user(search.visibility, vertices).astype(np.float64)
    reciprocity = (found.reciprocated + 0.5) / (found.fans + 1)
    taste = np.log(found.popularities).sum() / own
    return features | {
        "followers": followers,
        "influencers": influencers,
        "influencers_by_followers": (influencers + 1) / (followers + 1),
        "off_taste": np.abs(np.log(popularity) - taste),
        "follows_back": follows_back,
        "follows_back_reciprocity": follows_back * reciprocity,
        "follows_back_choosy": follows_back / np.maximum(influencers, 1),
        "closure": follows_back * features["common_neighbours"],
        "own_influencers": ones * own,
        "own_reciprocity": ones * reciprocity,
    }


def _relative(scores: F64) -> F64:
    return scores / (scores.max(initial=0) or 1)
