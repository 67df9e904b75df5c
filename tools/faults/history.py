"""What callers saw during a run, and whether the world allows it."""

import bisect
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from tools.faults.world import PULSE, Deed, Follows, Pair, Sending, World, matches


class Answer(NamedTuple):
    user: str
    since_ms: int
    items: list[str] | None
    """Those that were asked about. None for Recommend."""
    heard: set[Pair]
    """Of an influencer and an item."""
    snapshot: int
    fresh_ms: int
    asked_ms: int
    answered_ms: int


class Received(NamedTuple):
    query: str
    user: str
    item: str
    id: str
    at_ms: int


@dataclass
class History:
    versions: dict[int, Follows] = field(default_factory=dict)
    answers: list[Answer] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    misheard: list[str] = field(default_factory=list)
    """Answers that missed a follow."""
    lapses: list[str] = field(default_factory=list)
    """Answers that missed an unfollow, a block or an erasure."""
    candidates: list[Received] = field(default_factory=list)
    registered_after_ms: dict[str, int] = field(default_factory=dict)
    """For each standing query that was added under way, when it was first asked for."""
    late_candidates: list[Received] = field(default_factory=list)
    """The candidates of those queries."""


class Delivery(NamedTuple):
    lost: list[tuple[str, Pair]]
    wrong: list[tuple[str, Pair]]
    repeats: int
    """Of pairs that cannot have matched anew, since nothing on their item was taken back."""


def wrong_answers(world: World, history: History) -> Iterator[str]:
    """An answer must have all that an earlier wait promises, and nothing that was not sent."""
    return _broken(world, history, lambda answer, sending: sending.seen_ms < answer.asked_ms)


def overstated_answers(world: World, history: History) -> Iterator[str]:
    """It must also have all that was durable before its `fresh_as_of`."""
    yield from (f"{a} is fresher than now" for a in history.answers if a.fresh_ms > a.answered_ms)
    yield from _broken(world, history, lambda answer, sending: sending.durable_ms < answer.fresh_ms)


def too_early(world: World, history: History) -> list[Received]:
    """Candidates for events that were durable before anyone asked for their query."""
    durable_ms = {deed.item: deed.done.durable_ms for deed in world.deeds if deed.user == PULSE}
    asked_ms = history.registered_after_ms
    return [c for c in history.late_candidates if durable_ms.get(c.item, 0) < asked_ms[c.query]]


_Promise = Callable[[Answer, Sending], bool]


def _broken(world: World, history: History, promise: _Promise) -> Iterator[str]:
    by_user: dict[str, list[Deed]] = defaultdict(list)
    for deed in world.deeds:
        by_user[deed.user].append(deed)
    for answer in history.answers:
        influencers = history.versions[answer.snapshot][answer.user]
        must, may = _bounds(answer, influencers, by_user, promise)
        if not must <= answer.heard <= may:
            brief = answer._replace(heard=set())
            yield f"{brief} lacks {must - answer.heard}, and invents {answer.heard - may}"


def _bounds(
    answer: Answer, influencers: set[str], by_user: Mapping[str, list[Deed]], promise: _Promise
) -> tuple[set[Pair], set[Pair]]:
    def is_promised(sending: Sending | None) -> bool:
        return sending is not None and promise(answer, sending)

    def is_possible(sending: Sending | None) -> bool:
        return sending is not None and sending.sent_ms <= answer.answered_ms

    must, may = set(), set()
    for influencer in influencers:
        deeds = by_user[influencer]
        first = bisect.bisect_left(deeds, answer.since_ms, key=lambda deed: deed.done.sent_ms)
        later = map(deeds.__getitem__, range(first, len(deeds)))
        for deed in takewhile(lambda deed: is_possible(deed.done), later):
            if answer.items is None or deed.item in answer.items:
                if is_promised(deed.done) and not is_possible(deed.undone):
                    must.add((influencer, deed.item))
                if not is_promised(deed.undone):
                    may.add((influencer, deed.item))
    return must, may


def delivery(world: World, history: History) -> Delivery:
    """What matches in the end must have come. What came must match if nothing is held against it.

    A user whose follows change may miss a match, since a new snapshot fires nothing.
    """
    first, *_ = versions = list(history.versions.values())
    ever = {user: set().union(*(each[user] for each in versions)) for user in first}
    steady = {user: first[user] for user in first.keys() - world.drifters}
    must = matches(steady, (deed for deed in world.deeds if not deed.undone), skip_seen=True)
    may = matches(ever, world.deeds, skip_seen=False)
    got = Counter((each.query, (each.user, each.item)) for each in history.candidates)
    ids = Counter(
        (query, (user, item)) for query, user, item, _ in {c[:4] for c in history.candidates}
    )
    unsettled = {deed.item for deed in world.deeds if deed.undone}
    return Delivery(
        [(name, pair) for name, pairs in must.items() for pair in pairs if (name, pair) not in got],
        [(name, pair) for name, pair in got if pair not in may[name] or ids[name, pair] > 1],
        sum(
            count - 1
            for (_, (user, item)), count in got.items()
            if item not in unsettled and user in steady
        ),
    )
