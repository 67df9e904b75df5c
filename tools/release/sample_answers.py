"""What a sample's server answered when it was written, where the inputs alone do not tell."""

from collections.abc import Iterator
from typing import Any

from google.protobuf.json_format import MessageToDict, ParseDict
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from recservice import Client
from recservice.v1 import service_pb2
from recservice.v1.standing_pb2 import Candidate

_METHODS = service_pb2.DESCRIPTOR.services_by_name["RecService"].methods_by_name
_USERS = ("otter", "鷺", "7", "wren", str(2**63))
_LASTING = ("name", "events", "newest_event", "horizon", "bad_records", "gaps")


def fields_of(message: Message) -> dict[str, Any]:
    return MessageToDict(
        message, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
    )


def ask(client: Client, method: str, fields: dict[str, Any]) -> dict[str, Any]:
    request = ParseDict(fields, GetMessageClass(_METHODS[method].input_type)())
    return fields_of(client.call(method, request))


def candidates_of(
    client: Client, name: str, cursor: str | None = None
) -> tuple[list[Candidate], str]:
    """Up to the present end, and the cursor there."""
    responses = list(client.subscribe(name, cursor=cursor, stop_at_end=True))
    return [each for response in responses for each in response.candidates], responses[
        -1
    ].next_cursor


def _questions() -> Iterator[tuple[str, dict[str, Any]]]:
    """Each reads back something stored, and draws nothing by chance."""
    for user in _USERS:
        for context in ("circle-of-trust", "real-graph"):
            yield "Recommend", {"user": user, "context": context, "limit": 3, "proof_limit": 0}
        yield "WhoToFollow", {"user": user, "source": "SOURCE_PRECOMPUTED", "limit": 2}
        yield "CommunityVector", {"user": user}
        yield "CommunityVector", {"account": user}
    for community in (0, 1):
        yield "DescribeCommunity", {"community": community, "limit": 3}
    yield "ListBadRecords", {}
    yield "ListStandingQueries", {}


def recorded_answers(client: Client, subscription_cursor: str) -> dict[str, Any]:
    calls = []
    for method, request in _questions():
        response = ask(client, method, request)
        for passing in ("basis", "next_cursor"):
            response.pop(passing, None)
        calls.append({"method": method, "request": request, "response": response})
    ranked = client.who_to_follow("otter", algorithm="ranker", limit=100)
    return {
        "calls": calls,
        "ranker_scores": {each.user: each.score for each in ranked.results},
        "graphs": [
            {key: value for key, value in fields_of(graph).items() if key in _LASTING}
            for graph in client.status().graphs
        ],
        "candidate_ids": {
            each.query.name: [found.id for found in candidates_of(client, each.query.name)[0]]
            for each in client.list_standing_queries()
        },
        "page_cursor": client.recommend("otter", limit=3, include_seen=True).next_cursor,
        "subscription_cursor": subscription_cursor,
    }
