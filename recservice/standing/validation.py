"""Checking a StandingQuery, and filling in its defaults so that equal queries compare equal."""

import re
from collections.abc import Collection
from typing import NamedTuple

from recservice.errors import InvalidInputError, about
from recservice.limits import (
    DEFAULT_CONTEXT,
    DEFAULT_GRAPH,
    MAX_ACTION_BYTES,
    MAX_LISTED_ACTIONS,
    check_name,
)
from recservice.v1.standing_pb2 import (
    FORMAT_JSON,
    WHO_ANYONE,
    WHO_INFLUENCER,
    WHO_USER,
    Format,
    Requirement,
    StandingQuery,
    Trigger,
)

MAX_REQUIREMENTS = 8
MAX_MIN_INFLUENCERS = 1000

_MAX_WINDOW_S = 10_000 * 365 * 86_400


class AllowedNames(NamedTuple):
    """The contexts and graphs that a query may name, and the prefix that its topic must have."""

    contexts: Collection[str]
    graphs: Collection[str]
    topic_prefix: str


def graphs_of(query: StandingQuery) -> list[str]:
    """The distinct graphs that a normalized query names, with the trigger's graph first."""
    return list(dict.fromkeys([query.trigger.graph, *(each.graph for each in query.require)]))


def normalized(given: StandingQuery, allowed: AllowedNames) -> StandingQuery:
    """A checked copy of the query, with its defaults filled in.

    Raises InvalidInputError with the field that is wrong and the reason.
    """
    query = StandingQuery()
    query.CopyFrom(given)
    query.DiscardUnknownFields()
    with about("name"):
        check_name("standing query", query.name)
    query.context = _check_known("context", query.context or DEFAULT_CONTEXT, allowed.contexts)
    _normalize_trigger(query, allowed)
    _normalize_requirements(query, allowed)
    _normalize_output(query, allowed.topic_prefix)
    return query


def _normalize_trigger(query: StandingQuery, allowed: AllowedNames) -> None:
    _check(query.HasField("trigger"), "trigger", "it is missing. Say which events to hear of.")
    query.trigger.who = query.trigger.who or WHO_INFLUENCER
    _check(
        query.trigger.who in (WHO_INFLUENCER, WHO_ANYONE),
        "trigger.who",
        'it must be "influencer" or "anyone".',
    )
    _normalize_events("trigger", query.trigger, allowed)
    if not query.HasField("min_influencers"):
        query.min_influencers = 1
    in_range = 1 <= query.min_influencers <= MAX_MIN_INFLUENCERS
    _check(in_range, "min_influencers", f"it must be from 1 to {MAX_MIN_INFLUENCERS:,}.")
    if query.HasField("window"):
        seconds = query.window.seconds + query.window.nanos / 1e9
        _check(0 <= seconds <= _MAX_WINDOW_S, "window", "it must be from zero to 10,000 years.")
        query.window.FromMilliseconds(query.window.ToMilliseconds())


def _normalize_requirements(query: StandingQuery, allowed: AllowedNames) -> None:
    _check(len(query.require) <= MAX_REQUIREMENTS, "require", f"at most {MAX_REQUIREMENTS} fit.")
    for number, requirement in enumerate(query.require):
        field = f"require[{number}]"
        _check(
            requirement.who in (WHO_USER, WHO_INFLUENCER),
            f"{field}.who",
            'it must be "user" or "influencer".',
        )
        _normalize_events(field, requirement, allowed)
    on_user = [each.graph for each in query.require if each.who == WHO_USER]
    _check(
        query.trigger.who != WHO_ANYONE or bool(on_user),
        "trigger.who",
        '"anyone" would notify every user. Add a requirement with who = "user".',
    )
    _check(
        not (query.skip_seen and query.trigger.graph in on_user),
        "skip_seen",
        "nothing could match, since a requirement asks for an event by the user in the same graph.",
    )


def _normalize_events(field: str, clause: Trigger | Requirement, allowed: AllowedNames) -> None:
    clause.graph = _check_known(f"{field}.graph", clause.graph or DEFAULT_GRAPH, allowed.graphs)
    clause.actions[:] = sorted(set(clause.actions))
    is_few = len(clause.actions) <= MAX_LISTED_ACTIONS
    _check(is_few, f"{field}.actions", f"the limit is {MAX_LISTED_ACTIONS} actions.")
    fitting = all(0 < len(action.encode()) <= MAX_ACTION_BYTES for action in clause.actions)
    _check(fitting, f"{field}.actions", f"an action has 1 to {MAX_ACTION_BYTES} bytes.")


def _normalize_output(query: StandingQuery, prefix: str) -> None:
    output = query.output
    output.format, output.topic = output.format or FORMAT_JSON, output.topic or prefix + query.name
    _check(output.format in Format.values(), "output.format", 'it must be "json" or "protobuf".')
    _check(output.topic.startswith(prefix), "output.topic", f"it must begin with {prefix!r}.")
    legal = bool(re.fullmatch(r"[A-Za-z0-9._-]{1,249}", output.topic))
    _check(legal, "output.topic", "it may have up to 249 letters, digits, '.', '_' and '-'.")


def _check_known(field: str, name: str, known: Collection[str]) -> str:
    _check(
        name in known,
        field,
        f"there is no {name[:80]!r}. The server has: {', '.join(sorted(known))}.",
    )
    return name


def _check(holds: bool, field: str, reason: str) -> None:
    if not holds:
        raise InvalidInputError(f"{field}: {reason}")
