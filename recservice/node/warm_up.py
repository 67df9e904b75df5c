"""Compiling every kernel that serving needs, so that no caller waits for the compiler.

The compiler uses one core. So the first time, a second process fills the cache with the kernels of
standing queries and of some walks, which are about half of the work.
"""

import os
import subprocess
import sys
import threading
from collections import defaultdict

import numpy as np

from recservice.algorithms.communities.engagement import ITEM, Activity, Recipe
from recservice.algorithms.communities.items import ItemVectors
from recservice.algorithms.communities.scoring import CommunitySpace
from recservice.algorithms.walks.circle import WalkSettings, circle_of
from recservice.algorithms.walks.followers import built_degrees, follow_the_user, sample_followers
from recservice.algorithms.walks.follows import Follows, passed_on
from recservice.formats.decoding import Decoder
from recservice.formats.events.encoding import records_in_request
from recservice.graphs.network.erased import Erased
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.scope import Scope
from recservice.graphs.network.user_follows import LiveContext
from recservice.graphs.realtime.events import Events, events_of
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.graphs.realtime.item_index import ItemSides
from recservice.graphs.snapshot.community_model import Model
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.suggestions import SuggestionPartition
from recservice.graphs.visibility import may_offer, may_see_account, visibility_of
from recservice.kernels.compiler import CACHE_FOLDER
from recservice.kernels.hash_table import build_table, hashes_of
from recservice.kernels.ids import partition_of, partitions_of
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.sparse import sparse
from recservice.kernels.texts import texts_from_list
from recservice.kernels.vectors import VectorIndex, Vectors
from recservice.kernels.wire import field_count
from recservice.queries.accounts.who_to_follow import who_to_follow
from recservice.queries.common.walk_fields import no_deadline
from recservice.queries.items.by_communities import accounts_like
from recservice.queries.items.recommend import Extras, recommend
from recservice.queries.items.similar_items import similar_items
from recservice.queries.items.social_proof import social_proof
from recservice.standing.candidate_json import as_json
from recservice.standing.matching import Matcher, Task
from recservice.standing.pattern import pattern_of
from recservice.v1.accounts_pb2 import SimilarUsersRequest, WhoToFollowRequest
from recservice.v1.queries_pb2 import RecommendRequest, SimilarItemsRequest, SocialProofRequest
from recservice.v1.standing_pb2 import StandingQuery


def warm_up_proxy() -> None:
    field_count(np.frombuffer(b"", np.uint8))
    Decoder(0).check_all(records_in_request(b"", 1, 0), 0)
    Erased.nothing().users.has(texts_from_list([]))
    partitions_of(texts_from_list([b"a"]), partition_of(b"a", 1) + 1)


def warm_up() -> None:
    helper = _start_helper()
    _graphs_and_queries()
    _walks()
    if helper:
        helper.wait()
    _helpers_share()  # Whatever became of the helper.


def warm_up_communities() -> None:
    scope, graph = _scope(LiveFollows()), RealtimeGraph(Retention(), GraphState({}))
    graph.add(_one_event(), {}, 0)
    index = VectorIndex.of(Vectors.of(hashes_of(np.ones(1, np.int64)), sparse([0, 1], [0], [1])))
    indexes = dict.fromkeys(("members", "interests", "influences"), index)
    model = Model.of(indexes, InvertedIndex.of(index.vectors, 1, 1), _one_event().names, ITEM)
    activity = Activity(graph.view, ItemSides().view([graph.view]), *scope.erased)
    items = ItemVectors.of(Recipe(index, 1, 1.0), activity).updated(activity, np.ones(1, np.int64))
    space = CommunitySpace(model, lambda _: items)
    request = RecommendRequest(user="a", influencers={"1": 1}, algorithm="ALGORITHM_COMMUNITIES")
    recommend(scope, graph.view, request, 0, Extras(space=space))
    accounts_like(space, scope, SimilarUsersRequest(account="1"))


def _helpers_share() -> None:
    _matching()
    _samples()
    _walks_on_events()


def _start_helper() -> "subprocess.Popen[bytes] | None":
    """One process for each cache folder, ever, however many servers start."""
    if CACHE_FOLDER is None or (os.cpu_count() or 1) < 2:
        return None
    try:
        (CACHE_FOLDER / "helped").touch(exist_ok=False)
        command, nowhere = [sys.executable, "-m", __name__], subprocess.DEVNULL
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere)
    except OSError:
        return None


def _scope(changes: LiveFollows) -> Scope:
    return Scope(LiveContext(Context.empty([0], 1), changes), Erased.nothing())


def _graphs_and_queries() -> None:
    records = [
        b'{"user": "a", "item": "b", "not plain": []}',
        b'{"user": "a", "item": "b", "retract": true}',
    ]
    graph = RealtimeGraph(Retention(), GraphState({}))
    for record in records:
        events, weights, *_ = Decoder(0).decode(texts_from_list([record]), np.zeros(1, np.int64))
        graph.add(events, {}, 0)
    Decoder(0, follows=True).decode(texts_from_list([b'{"not plain": []}']), np.zeros(1, np.int64))
    records_in_request(b"", 1, 0)
    scope = _scope(LiveFollows().with_batch(events, weights, 0))
    recommend(scope, graph.view, RecommendRequest(user="a", fallback=True), 0)
    may_offer(visibility_of(scope.layout, 0, 0), 0)
    social_proof(scope, graph.view, SocialProofRequest(user="a"), 0)
    ItemSides(reservoir=1).view([graph.view])
    scope.context.changes.transposed  # noqa: B018


def _walks() -> None:
    scope, none, zero = _scope(LiveFollows()), np.zeros(0, np.int64), np.zeros(1, np.int64)
    who_to_follow(scope, WhoToFollowRequest(user="a"), no_deadline)
    loop = Follows(np.zeros((1, 3), np.int64), zero, zero, np.ones(1), False)
    circle_of(
        visibility_of(scope.layout, 0, 0), loop, np.ones(1), WalkSettings(steps=1), no_deadline
    )
    arrays = defaultdict(lambda: build_table(none, zero)[0], rows=none.view(np.uint8))
    request = WhoToFollowRequest(user="a", source="SOURCE_PRECOMPUTED")
    who_to_follow(scope, request, no_deadline, {0: SuggestionPartition(arrays, 1)})
    may_see_account(visibility_of(scope.layout, 0, 0), 0)


def _walks_on_events() -> None:
    scope, graph = _scope(LiveFollows()), RealtimeGraph(Retention(), GraphState({}))
    graph.add(_one_event(), {}, 0)
    recommend(scope, graph.view, RecommendRequest(user="1", algorithm="ALGORITHM_SALSA"), 0)
    sides, request = ItemSides().view([graph.view]), SimilarItemsRequest(user="2", item="1")
    similar_items(scope, graph.view, sides, request, 0, no_deadline)


def _one_event() -> Events:
    return events_of(texts_from_list([b"1"] * 3), np.zeros(1, np.int64), np.zeros(1, np.bool_))


def _samples() -> None:
    scope, none = _scope(LiveFollows()), np.zeros((0, 3), np.int64)
    visibility = visibility_of(scope.layout, 0, 0)
    sample_followers(scope, visibility, none, 1, 0)
    follow_the_user(visibility, none)
    built_degrees(scope.layout, none.ravel())
    passed_on(np.zeros(0), none.ravel(), none.ravel())


def _matching() -> None:
    pattern = pattern_of(StandingQuery(name="a", trigger={"who": "WHO_INFLUENCER"}))
    task = Task(pattern, _scope(LiveFollows()), [0])
    for chunk in Matcher().of_batch(task, ItemSides().view([]), 0, _one_event()):
        as_json(chunk.values)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _helpers_share()
