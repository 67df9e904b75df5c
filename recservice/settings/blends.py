"""The settings' blends and experiments."""

import math
import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal

from google.protobuf.message_factory import GetMessageClass
from pydantic import BaseModel, ConfigDict, Field

from recservice.errors import InvalidInputError, about
from recservice.fields import as_invalid_input, fields_of, nest_fields
from recservice.queries.blends import BlendSource
from recservice.queries.table import QUERIES

MAX_SOURCES = 8

_QUERIES = {query.blend_of: query for query in QUERIES.values() if query.blend_of}
_CALLERS_OWN = {"user", "limit", "cursor", "exclude", "influencers", "fallback", "blend"}


class BlendSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    of: Literal["items", "accounts"]
    sources: list[dict[str, Any]] = Field(min_length=1, max_length=MAX_SOURCES)

    @cached_property
    def checked_sources(self) -> list[BlendSource]:
        return [self._source(number, dict(each)) for number, each in enumerate(self.sources, 1)]

    def _source(self, number: int, given: dict[str, Any]) -> BlendSource:
        """A source has a request's fields, with those of its nested messages written flat."""
        query = _QUERIES[self.of]
        parts = _nested_messages(query.request)
        known = {
            n for kind in (query.request, *parts.values()) for n in kind.DESCRIPTOR.fields_by_name
        }
        known -= {*parts, *_CALLERS_OWN}
        with about(f"source {number}"):
            weight = given.pop("weight", 1)
            if not (isinstance(weight, int | float) and 0 < weight < math.inf):
                raise InvalidInputError("weight must be a number above zero.")
            if unknown := sorted(given.keys() - known):
                listed = ", ".join(sorted({*known, "weight"}))
                raise InvalidInputError(f"{unknown[0]} is not a setting. Known there: {listed}.")
            request = query.request()
            for key, value in given.items():
                with about(key), as_invalid_input():
                    fields = fields_of({key: value})
                    for name, part in parts.items():
                        fields = nest_fields(fields, name, part)
                    request.MergeFrom(query.request(**fields))
            # Without these checks, every answer would quietly go without this source.
            if check_parameters := query.checked_algorithm(request).check_parameters:
                check_parameters(request)
        return BlendSource(request, weight)


def _nested_messages(request_class: Any) -> dict[str, Any]:
    """The classes of a request's groups of parameters, such as `salsa`, by field name."""
    return {
        field.name: GetMessageClass(field.message_type)
        for field in request_class.DESCRIPTOR.fields
        if field.message_type
        and field.message_type.file.package == request_class.DESCRIPTOR.file.package
        and not field.is_repeated
    }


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
            named = {getattr(each.fields, "graph", "") for each in blend.checked_sources}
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
