"""The requests that `cli/derive/walks.py` builds in order to have its flags checked."""

from collections.abc import Mapping
from typing import Any

from recservice.client.operations.accounts import circle_of_trust_query, who_to_follow_query
from recservice.v1.accounts_pb2 import CircleOfTrustRequest, WhoToFollowRequest


def circle_of_trust_request(user: str, options: Mapping[str, Any]) -> CircleOfTrustRequest:
    return circle_of_trust_query(user, **options).circle_of_trust


def who_to_follow_request(user: str, options: Mapping[str, Any]) -> WhoToFollowRequest:
    return who_to_follow_query(user, **options).who_to_follow
