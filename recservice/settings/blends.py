"""The settings' blends and experiments."""

import math
import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from recservice.errors import InvalidInputError, about
from recservice.fields import explaining, fields_of, nested
from recservice.queries.accounts.who_to_follow import ACCOUNT_ALGORITHMS
from recservice.queries.blends import BlendSource
from recservice.queries.common.validation import refuse_foreign
from recservice.queries.common.walk_fields import algorithm_of, hubs_of, walking_of
from recservice.queries.items.by_salsa import settings_of
from recservice.queries.items.plans import ITEM_ALGORITHMS
from recservice.v1.accounts_pb2 import Walk, WhoToFollowRequest
from recservice.v1.answers_pb2 import ALGORITHM_SALSA
from recservice.v1.queries_pb2 import RecommendRequest, Salsa

MAX_SOURCES = 8

_KINDS: dict[str, Any] = {
    "items": (RecommendRequest, "salsa", Salsa, ITEM_ALGORITHMS),
    "accounts": (WhoToFollowRequest, "walk", Walk, ACCOUNT_ALGORITHMS),
}
_CALLERS_OWN = {"user", "limit", "cursor", "exclude", "influencers", "fallback", "blend"}


class BlendSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    of: Literal["items", "accounts"]
    sources: list[dict[str, Any]] = Field(min_length=1, max_length=MAX_SOURCES)

    @cached_property
    def ingredients(self) -> list[BlendSource]:
        return [self._ingredient(number, dict(each)) for number, each in enumerate(self.sources, 1)]

    def _ingredient(self, number: int, given: dict[str, Any]) -> BlendSource:
        kind, name, part, algorithms = _KINDS[self.of]
        known = {*kind.DESCRIPTOR.fields_by_name, *part.DESCRIPTOR.fields_by_name}
        known -= {name, *_CALLERS_OWN}
        with about(f"source {number}"):
            weight = given.pop("weight", 1)
            if not (isinstance(weight, int | float) and 0 < weight < math.inf):
                raise InvalidInputError("weight must be a number above zero.")
            if unknown := sorted(given.keys() - known):
                listed = ", ".join(sorted({*known, "weight"}))
                raise InvalidInputError(f"{unknown[0]} is not a setting. Known there: {listed}.")
            request = kind()
            for key, value in given.items():
                with about(key), explaining():
                    request.MergeFrom(kind(**nested(fields_of({key: value}), name, part)))
            _check_fields(request, algorithm_of(request, algorithms))
        return BlendSource(request, weight)


def _check_fields(request: Any, algorithm: int) -> None:
    """Or the blend would quietly do without this source."""
    refuse_foreign(request, algorithm)
    if isinstance(request, WhoToFollowRequest):
        walking_of(request), hubs_of(request)
    elif algorithm == ALGORITHM_SALSA:
        settings_of(request)


class ExperimentSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    blends: dict[str, Annotated[float, Field(ge=0, allow_inf_nan=False)]]
    """Each one's share of the users."""


def check_blends(
    blends: Mapping[str, BlendSettings],
    experiments: Mapping[str, ExperimentSettings],
    graphs: Collection[str],
) -> None:
    for name in (*blends, *experiments):  # With its algorithm, it has to fit in a `variant`.
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,31}", name) or (
            name in blends and name in experiments
        ):
            raise InvalidInputError(
                f"{name!r} cannot name a blend or an experiment. Each needs a name of its own, of "
                "up to 32 lower-case letters, digits, '-' and '_'."
            )
    for name, blend in blends.items():
        with about(f"blends.{name}"):
            named = {getattr(each.fields, "graph", "") for each in blend.ingredients}
            if missing := sorted(named - {"", *graphs}):
                raise InvalidInputError(f"there is no graph {missing[0]}.")
    for name, experiment in experiments.items():
        with about(f"experiments.{name}"):
            if missing := sorted(experiment.blends.keys() - blends.keys()):
                raise InvalidInputError(f"there is no blend {missing[0]}.")
            if not any(experiment.blends.values()):
                raise InvalidInputError("some blend needs a share above zero.")
            if len({blends[each].of for each in experiment.blends}) > 1:
                raise InvalidInputError("its blends must all be of items, or all of accounts.")
