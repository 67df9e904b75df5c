"""Asking for everything that a member can be shown, and noting what the answers name."""

from collections.abc import Iterable
from typing import Any

from recservice import (
    Client,
    RecServiceError,
    check_visibility_query,
    recommend_query,
    social_proof_query,
)
from recservice.times import now_ms
from recservice.v1.standing_pb2 import Candidate
from tools.faults.moderation import GRAPH, MEMBERS
from tools.faults.restrictions import Place, RestrictionHistory, Sighting


def look_around(client: Client, user: str, posts: list[str], history: RestrictionHistory) -> None:
    """Raises RecServiceError if any query fails."""
    feed: dict[str, Any] = {"graph": GRAPH, "window": "15s", "limit": 99, "proof_limit": 99}
    queries = [
        recommend_query(user, **feed, include_seen=True, fallback=True),
        recommend_query(user, **feed, include_seen=True, order="newest"),
        social_proof_query(user, posts, graph=GRAPH, proof_limit=99),
        check_visibility_query(user, items=posts, accounts=MEMBERS, graph=GRAPH),
    ]
    asked_ms, answers = now_ms(), client.batch(queries)
    when = user, asked_ms, now_ms()
    for answer in answers:
        if answer.HasField("error"):
            raise RecServiceError(answer.error.message)
    ranked, timeline, proofs, checks = answers
    results_by_place: dict[Place, Iterable[Any]] = {
        Place.RECOMMEND: (each for each in ranked.recommend.results if not each.popular),
        Place.FALLBACK: (each for each in ranked.recommend.results if each.popular),
        Place.TIMELINE: timeline.recommend.results,
        # Social proof repeats every item that was asked about, so only a count or an author tells.
        Place.SOCIAL_PROOF: (r for r in proofs.social_proof.results if r.count or r.author),
    }
    for place, results in results_by_place.items():
        history.shown.append(Sighting(place, *when, *_named_in(list(results))))
    for is_visible, sightings in ((True, history.shown), (False, history.refused)):
        verdicts = [each for each in checks.check_visibility.results if each.visible == is_visible]
        items = frozenset(each.item for each in verdicts if each.item)
        accounts = frozenset(each.account for each in verdicts if each.account)
        sightings.append(Sighting(Place.CHECK_VISIBILITY, *when, items, accounts))


def sighting_of(candidate: Candidate, received_ms: int) -> Sighting:
    """An event's time is when it was sent, and its candidate cannot be judged before that."""
    when = candidate.user, candidate.time.ToMilliseconds(), received_ms
    return Sighting(Place.CANDIDATES, *when, *_named_in([candidate]))


def _named_in(results: list[Any]) -> tuple[frozenset[str], frozenset[str]]:
    """The items, and the accounts that are given as the reasons for them."""
    accounts = frozenset(proof.user for result in results for proof in result.influencers)
    return frozenset(result.item for result in results), accounts
