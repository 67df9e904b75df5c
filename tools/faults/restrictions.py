"""The restrictions of a run over time, what users were shown, and whether they could see it.

A change is certain from when its wait was acknowledged until the next change of the same
restriction was sent. In between, an answer may go either way.
"""

import bisect
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from tools.faults.world import Follows, Sending


class Kind(StrEnum):
    HIDDEN_ITEM = "hidden item"
    FOLLOWERS_ONLY = "item for followers"
    HIDDEN_ACCOUNT = "hidden account"
    BLOCK = "block"


class Place(StrEnum):
    """Where a user can be shown something."""

    RECOMMEND = "Recommend"
    TIMELINE = "timelines"
    FALLBACK = "the fallback"
    SOCIAL_PROOF = "social proof"
    CHECK_VISIBILITY = "CheckVisibility"
    CANDIDATES = "candidates"


class Restriction(NamedTuple):
    kind: Kind
    subject: str
    """The item or the account. In a block, the account that blocks."""
    blocked: str = ""


class Change(NamedTuple):
    is_on: bool
    sending: Sending


class Sighting(NamedTuple):
    """The items and accounts in one answer or candidate, which was decided between two times."""

    place: Place
    user: str
    from_ms: int
    to_ms: int
    items: frozenset[str] = frozenset()
    accounts: frozenset[str] = frozenset()


@dataclass
class RestrictionHistory:
    follows: Follows
    authors: dict[str, str] = field(default_factory=dict)
    changes: Mapping[Restriction, list[Change]] = field(default_factory=lambda: defaultdict(list))
    """In the order of sending. A restriction is off until its first change."""
    shown: list[Sighting] = field(default_factory=list)
    refused: list[Sighting] = field(default_factory=list)
    """What CheckVisibility has called invisible."""

    def is_on(self, restriction: Restriction) -> bool:
        """By the last change that was sent."""
        changes = self.changes.get(restriction)
        return bool(changes and changes[-1].is_on)


def leaks(history: RestrictionHistory) -> Iterator[str]:
    """Whatever was shown although a restriction certainly held."""
    for sighting in history.shown:
        for id_, restrictions in _restrictions_on(history, sighting):
            for each in restrictions:
                if _possible_states(history, each, sighting) == {True}:
                    yield f"{_describe(sighting, id_)} was shown despite {each}"
                    break


def wrong_refusals(history: RestrictionHistory) -> Iterator[str]:
    """Whatever was refused although certainly no restriction held."""
    for sighting in history.refused:
        for id_, restrictions in _restrictions_on(history, sighting):
            if all(_possible_states(history, each, sighting) == {False} for each in restrictions):
                yield f"{_describe(sighting, id_)} was refused"


def unseen_places(history: RestrictionHistory) -> list[str]:
    """A place that has shown no item cannot have leaked one, so the run proves nothing about it."""
    return sorted({*Place} - {sighting.place for sighting in history.shown if sighting.items})


def _restrictions_on(
    history: RestrictionHistory, sighting: Sighting
) -> Iterator[tuple[str, list[Restriction]]]:
    """Each item and account of the sighting, with all that would keep it from the user."""
    user = sighting.user

    def on_account(account: str) -> list[Restriction]:
        return [
            Restriction(Kind.HIDDEN_ACCOUNT, user),
            Restriction(Kind.HIDDEN_ACCOUNT, account),
            Restriction(Kind.BLOCK, user, account),
            Restriction(Kind.BLOCK, account, user),
        ]

    for account in sorted(sighting.accounts):
        yield account, on_account(account)
    for item in sorted(sighting.items):
        author = history.authors[item]
        restrictions = [Restriction(Kind.HIDDEN_ITEM, item), *on_account(author)]
        if author != user and author not in history.follows[user]:
            restrictions.append(Restriction(Kind.FOLLOWERS_ONLY, item))
        yield item, restrictions


def _possible_states(
    history: RestrictionHistory, restriction: Restriction, sighting: Sighting
) -> set[bool]:
    """The states that a node may rightly have used for the sighting."""
    changes = history.changes.get(restriction, [])
    sent = bisect.bisect_right(changes, sighting.to_ms, key=lambda change: change.sending.sent_ms)
    states = set()
    for change in reversed(changes[:sent]):
        states.add(change.is_on)
        if change.sending.seen_ms < sighting.from_ms:
            return states
    return states | {False}


def _describe(sighting: Sighting, id_: str) -> str:
    return f"In {sighting.place} for {sighting.user}, {sighting.from_ms} to {sighting.to_ms}, {id_}"
