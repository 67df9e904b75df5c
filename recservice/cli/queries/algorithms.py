"""The names that each command's --algorithm takes.

A value of the proto enum `Algorithm` that is listed nowhere here is offered by every query command,
and the server refuses it where it does not apply. So a new algorithm works without an edit here.
List it under its own commands before `make record-surface`, which makes each choice permanent.
"""

from typing import Any, Literal, get_args

from recservice.fields import ENUM_CHOICES

DerivableAlgorithm = Literal[
    "salsa", "pagerank", "similar-to-followings", "common-neighbours", "closure", "ranker"
]
"""For `derive who-to-follow`, which has no server to refuse a name, and so takes only these."""

_BY_COMMAND = {
    "recommend": ("influencers", "salsa", "communities"),
    "similar-items": ("shared-users", "communities"),
    "who-to-follow": (*get_args(DerivableAlgorithm), "communities"),
    "similar-users": ("salsa", "communities"),
}


def _choices(command: str) -> Any:
    listed = {name for names in _BY_COMMAND.values() for name in names}
    unlisted = (name for name in ENUM_CHOICES["algorithm"] if name not in listed)
    return Literal[(*_BY_COMMAND[command], *unlisted)]


RecommendAlgorithm: Any = _choices("recommend")
SimilarItemsAlgorithm: Any = _choices("similar-items")
WhoToFollowAlgorithm: Any = _choices("who-to-follow")
SimilarUsersAlgorithm: Any = _choices("similar-users")
