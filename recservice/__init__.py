"""What the people each user follows are doing now.

    from recservice import Client, Event

    with Client("127.0.0.1:7470") as client:
        client.publish([Event("ada", "post-17", "like")], wait=True)
        for result in client.recommend("grace", window="1h").results:
            print(result.item, [proof.user for proof in result.influencers])

The names here, and the messages in `recservice.v1`, are the public Python API. They come from
`client/` and `errors.py` alone, so importing the package loads none of the server.
"""

from recservice.client.clients import AsyncClient, Client
from recservice.client.operations.accounts import (
    circle_of_trust_query,
    similar_users_query,
    who_to_follow_query,
)
from recservice.client.operations.communities import (
    affinity_query,
    community_vector_query,
    describe_community_query,
)
from recservice.client.operations.items import (
    recommend_query,
    similar_items_query,
    social_proof_query,
)
from recservice.client.operations.publishing import Event, Follow
from recservice.errors import (
    AlreadyExistsError,
    DamagedFileError,
    DeadlineError,
    InvalidInputError,
    NotFoundError,
    OverloadedError,
    PermissionDeniedError,
    RecServiceError,
    UnauthenticatedError,
    UnavailableError,
)

__all__ = [
    "AlreadyExistsError",
    "AsyncClient",
    "Client",
    "DamagedFileError",
    "DeadlineError",
    "Event",
    "Follow",
    "InvalidInputError",
    "NotFoundError",
    "OverloadedError",
    "PermissionDeniedError",
    "RecServiceError",
    "UnauthenticatedError",
    "UnavailableError",
    "affinity_query",
    "circle_of_trust_query",
    "community_vector_query",
    "describe_community_query",
    "recommend_query",
    "similar_items_query",
    "similar_users_query",
    "social_proof_query",
    "who_to_follow_query",
]
