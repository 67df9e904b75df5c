"""Converts Python values and short spellings, such as "1h" or "salsa", to fields of requests."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import cache
from numbers import Integral
from typing import Any

from google.protobuf.message import Message

from recservice.errors import InvalidInputError
from recservice.times import parse_span, to_ms
from recservice.v1.accounts_pb2 import Source
from recservice.v1.answers_pb2 import Algorithm, Measure
from recservice.v1.catalog_pb2 import Audience
from recservice.v1.queries_pb2 import Order

Id = str | int

TAG_LISTS = ("any_tags", "all_tags", "no_tags")


@cache
def enum_spellings(enum: Any) -> dict[str, str]:
    """The names of an enum's values by spelling: "shared-users" is ALGORITHM_SHARED_USERS.

    The spellings come from the enum's descriptor, so a new value needs no entry anywhere.
    """
    names = [value.name for value in enum.values[1:]]
    return {name.partition("_")[2].lower().replace("_", "-"): name for name in names}


ENUM_CHOICES = {
    kind.DESCRIPTOR.name.lower(): enum_spellings(kind.DESCRIPTOR)
    for kind in (Algorithm, Measure, Source, Order, Audience)
}
"""For each field that is an enum, its values by spelling."""


def time_ms_of(name: str, time: object) -> int:
    if not isinstance(time, datetime):
        raise InvalidInputError(f"{name} must be a datetime, not {time!r}.")
    return to_ms(time)


def as_id(value: Id) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InvalidInputError(f"{value!r} is not an id. An id is a string or an integer.")
    return str(value)


def ids_of(name: str, values: Iterable[Id]) -> list[str]:
    if isinstance(values, str | bytes):
        raise InvalidInputError(f"{name} takes a list, such as [{values!r}].")
    return list(map(as_id, values))


def fields_of(options: Mapping[str, Any]) -> dict[str, Any]:
    """Converts and checks each option by its name, and drops the options that are None."""
    fields = {name: value for name, value in options.items() if value is not None}
    for name, value in list(fields.items()):
        if name in (
            "actions",
            "items",
            "accounts",
            "exclude",
            "post_actions",
            "seen_graphs",
            *TAG_LISTS,
        ):
            fields[name] = ids_of(name, value)
        elif name in ("influencers", "users"):
            weights = value.values() if isinstance(value, Mapping) else itertools.repeat(1.0)
            fields[name] = dict(zip(ids_of(name, value), weights, strict=False))
            if name == "influencers" and not fields[name]:
                # To protobuf an empty map is an unset one, and that means the user's influencers.
                fields["max_influencers"] = 0
        elif name in ("since", "until"):
            time_ms_of(name, value)
        elif name in ("window", "half_life", "max_age", "active_within") and not isinstance(
            value, timedelta
        ):
            fields[name] = parse_span(str(value))
        elif name in ("user", "item", "account"):
            fields[name] = as_id(value)
        elif name in ENUM_CHOICES:
            if value not in ENUM_CHOICES[name]:
                known = ", ".join(ENUM_CHOICES[name])
                raise InvalidInputError(f"{name}: {value!r} is none of: {known}.")
            fields[name] = ENUM_CHOICES[name][value]
    return fields


def nest_fields(fields: dict[str, Any], name: str, kind: type[Message]) -> dict[str, Any]:
    """Moves the fields that belong to the message `kind`, if any, into a dict under `name`."""
    own = {key: fields.pop(key) for key in list(fields) if key in kind.DESCRIPTOR.fields_by_name}
    return fields | {name: own} if own else fields


@contextmanager
def as_invalid_input() -> Iterator[None]:
    """Raises an InvalidInputError in place of the errors that building a message can raise."""
    try:
        yield
    except InvalidInputError:
        raise
    except (ValueError, TypeError, OverflowError) as error:  # Such as a negative limit.
        raise InvalidInputError(f"The request cannot be made: {error}") from error
