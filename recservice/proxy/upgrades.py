"""Refusing what a node of release 0.1 would ignore, for as long as such a node may be asked.

Protobuf drops the fields that a reader does not know. An old node would answer a filtered request
without the filter, and nothing in its answer would show that.
"""

from collections.abc import Collection
from typing import Any

from recservice.errors import UpgradeNeededError

# The highest field number that each request had in release 0.1. New fields get higher numbers, so
# they need no entry here. A request that is not listed is new as a whole.
_LAST_OLD_FIELDS = {
    "SocialProofRequest": 16,
    "RecommendRequest": 26,
    "SimilarItemsRequest": 22,
    "CircleOfTrustRequest": 6,
    "WhoToFollowRequest": 14,
    "SimilarUsersRequest": 13,
    "AffinityRequest": 7,
    "CommunityVectorRequest": 6,
    "DescribeCommunityRequest": 4,
    "PublishRequest": 5,
    "ListBadRecordsRequest": 4,
}


def check_is_understood(request: Any, outdated: Collection[str]) -> None:
    """Raise UpgradeNeededError if the `outdated` nodes would ignore a part of the request."""
    if not outdated or request is None:
        return
    name = request.DESCRIPTOR.name
    new = [name.removesuffix("Request")]
    if name in _LAST_OLD_FIELDS:
        new = [
            field.name for field, _ in request.ListFields() if field.number > _LAST_OLD_FIELDS[name]
        ]
    if new:
        raise UpgradeNeededError(
            f"{new[0]} cannot be used yet, because the node {min(outdated)} is of release 0.1, "
            "which does not know it. Upgrade every node first."
        )
