"""The names that the package `recservice` offers."""

from recservice.client.clients import AsyncClient, Client
from recservice.client.operations.accounts import (
    circle_of_trust_query,
    similar_users_query,
    who_to_follow_query,
)
from recservice.client.operations.catalog import AccountRecord, ItemRecord, check_visibility_query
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
    UpgradeNeededError,
)

__all__ = [
    "AccountRecord",
    "AlreadyExistsError",
    "AsyncClient",
    "Client",
    "DamagedFileError",
    "DeadlineError",
    "Event",
    "Follow",
    "InvalidInputError",
    "ItemRecord",
    "NotFoundError",
    "OverloadedError",
    "PermissionDeniedError",
    "RecServiceError",
    "UnauthenticatedError",
    "UnavailableError",
    "UpgradeNeededError",
    "affinity_query",
    "check_visibility_query",
    "circle_of_trust_query",
    "community_vector_query",
    "describe_community_query",
    "recommend_query",
    "similar_items_query",
    "similar_users_query",
    "social_proof_query",
    "who_to_follow_query",
]
