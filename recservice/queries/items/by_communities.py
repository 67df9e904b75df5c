"""The algorithm `communities` for items: those whose vectors are nearest to the subject's."""

from recservice.algorithms.communities.item_vector_index import ItemVectors
from recservice.algorithms.communities.nearest import Nearest, first_with_event, nearest_items
from recservice.algorithms.communities.scoring import influences_of, interest_of, only_where
from recservice.algorithms.counting.evidence import evidence_for
from recservice.graphs.visibility import may_see_each_item
from recservice.kernels.hash_table import hashes_of
from recservice.queries.common.community_results import query_vector, with_scores
from recservice.queries.common.eligibility import NO_CAP
from recservice.queries.common.item_fields import authors_of
from recservice.queries.common.request_fields import key_for, refuse
from recservice.queries.common.requester import visibility_for
from recservice.queries.common.variants import with_variant
from recservice.queries.items.results import results_of
from recservice.queries.items.top_items import Chosen, ItemSearch
from recservice.v1.answers_pb2 import MEASURE_COSINE, MEASURE_DOT
from recservice.v1.queries_pb2 import RecommendResponse, SimilarItemsResponse


def items_for_user(search: ItemSearch) -> Chosen:
    """For Recommend. The subject is the user's interests, and their influencers give the proofs."""
    request, space, requester = search.request, search.data.communities, search.requester
    graph, items = search.data.graph.layout, space.items(request.graph)
    influencers = search.influencers()
    interest = interest_of(
        space.model, search.visibility(), requester.given, requester.max_influencers
    )
    nearest = nearest_items(query_vector(interest, space.model, request, MEASURE_DOT), items)
    if request.min_influencers:
        evidence, entries = evidence_for(graph, influencers, nearest.keys, search.event_filter)
        nearest = nearest.only(evidence.tally.entries["count"][entries] >= request.min_influencers)
    nearest, ids = _top(search, nearest, items)
    evidence, entries = evidence_for(graph, influencers, nearest.keys, search.event_filter)
    encoded_ids = [id_.encode() for id_ in ids]
    results = results_of(
        search.visibility(), evidence, entries, search.page.proof_limit, search.variant, encoded_ids
    )
    response = RecommendResponse.FromString(results)
    return Chosen(with_scores(response, nearest, search.page.limit), nearest.keys)


def items_like(search: ItemSearch) -> Chosen:
    """For SimilarItems. The subject is an item, perhaps of another graph, or an account."""
    request, space = search.request, search.data.communities
    items = space.items(request.graph)
    if request.account:
        refuse(request, ("item", "item_graph"), "cannot be combined with account")
        vector = influences_of(
            space.model, search.visibility(), key_for("account", request.account)
        )
    else:
        source, key = (
            space.items(request.item_graph or request.graph),
            key_for("item", request.item),
        )
        scope = (
            search.data.graph_named(request.item_graph).scope
            if request.item_graph
            else search.data.scope
        )
        may_see = may_see_each_item(visibility_for(scope, search.requester.user), key)
        vector = only_where(may_see, source.get(hashes_of(key)))
        search = search.without(key) if source is items else search
    nearest = nearest_items(query_vector(vector, space.model, request, MEASURE_COSINE), items)
    nearest, ids = _top(search, nearest, items)
    named = zip(ids, authors_of(search.visibility(), nearest.keys), strict=True)
    response = SimilarItemsResponse(results=[{"item": id_, "author": by} for id_, by in named])
    scored = with_scores(response, nearest, search.page.limit)
    return Chosen(with_variant(scored, search.variant), nearest.keys)


def _top(search: ItemSearch, nearest: Nearest, items: ItemVectors) -> tuple[Nearest, list[str]]:
    """The first eligible items that have an event which matches the request, and their ids."""
    nearest = nearest.only(search.eligible(nearest.keys))
    wanted = search.page.limit if search.page.max_per_author == NO_CAP else len(nearest.keys)
    indexes, ids = first_with_event(
        nearest.keys, items, search.visibility(), search.event_filter, wanted
    )
    kept = search.first_page(nearest.keys[indexes])
    return nearest.only(indexes[kept]), [ids[i] for i in kept]
