"""The settings of blends and experiments.

A blend mixes the results of several algorithms, its *sources*. An experiment divides the users
among several blends.
"""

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

_QUERIES_BY_BLEND_TYPE = {query.blend_of: query for query in QUERIES.values() if query.blend_of}
# The fields of a request that only the caller may set, and a source may not.
_CALLER_FIELDS = {
    *("user", "limit", "cursor", "exclude", "influencers", "fallback", "blend"),
    *("filter", "seen_graphs", "active_within"),
}


class BlendSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    of: Literal["items", "accounts"]
    sources: list[dict[str, Any]] = Field(min_length=1, max_length=MAX_SOURCES)

    @cached_property
    def checked_sources(self) -> list[BlendSource]:
        """Each source as a request and a weight. Raises InvalidInputError if one is invalid."""
        return [self._source(number, dict(each)) for number, each in enumerate(self.sources, 1)]

    def _source(self, number: int, given: dict[str, Any]) -> BlendSource:
        """A source has a request's fields, with the fields of nested messages at the top level."""
        query = _QUERIES_BY_BLEND_TYPE[self.of]
        groups = _nested_messages(query.request)
        known = {
            n for kind in (query.request, *groups.values()) for n in kind.DESCRIPTOR.fields_by_name
        }
        known -= {*groups, *_CALLER_FIELDS}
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
                    for name, group in groups.items():
                        fields = nest_fields(fields, name, group)
                    request.MergeFrom(query.request(**fields))
            # Check the parameters now. Otherwise this source would drop out of every answer.
            if check_parameters := query.checked_algorithm(
                _with_no_results(request)
            ).check_parameters:
                check_parameters(request)
        return BlendSource(request, weight)


def _with_no_results(request: Any) -> Any:
    """The caller sets `limit`, so the limit on proofs cannot be judged before a request comes."""
    copy = type(request)(limit=0)
    copy.MergeFrom(request)
    return copy


def _nested_messages(request_class: Any) -> dict[str, Any]:
    """The classes of a request's groups of parameters, such as `salsa`, by field name."""
    return {
        field.name: GetMessageClass(field.message_type)
        for field in request_class.DESCRIPTOR.fields
        if field.message_type
        and field.message_type.file.package == request_class.DESCRIPTOR.file.package
        and not field.is_repeated
        and field.name not in _CALLER_FIELDS
    }


class ExperimentSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    blends: dict[str, Annotated[float, Field(ge=0, allow_inf_nan=False)]]
    """Each blend's relative share of the users."""


def check_blends(
    blends: Mapping[str, BlendSettings],
    experiments: Mapping[str, ExperimentSettings],
    graphs: Collection[str],
) -> None:
    """Raises InvalidInputError if a name, a source, or a reference to a blend or graph is wrong."""
    for name in (*blends, *experiments):
        # A name is short because a result's `variant` has to hold it, with an algorithm's name.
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
