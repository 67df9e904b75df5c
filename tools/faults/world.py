"""A made-up network and its events, from a seed, and what a plain reading says they mean."""

import random
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from recservice.kernels.ids import partition_of

PARTITIONS = 16
PULSE = "pulse"
"""An account that goes live with every batch, and has a follower in each partition."""

QUERIES: list[dict[str, Any]] = [
    {"name": "live", "trigger": {"actions": ["live"]}},
    {"name": "three", "min_influencers": 3, "trigger": {"actions": ["like"]}},
    {"name": "unseen", "min_influencers": 2, "skip_seen": True, "trigger": {"actions": ["like"]}},
    {
        "name": "reply",
        "trigger": {"actions": ["reply"]},
        "require": [{"who": "user", "actions": ["like"]}],
    },
]

_USERS = 300
_FOLLOWS_EACH = 10
_DRIFTERS = 30
_EVENTS_PER_BATCH = 10
_OPEN_ITEMS = 10
_BATCHES_PER_ITEM = 3

Pair = tuple[str, str]
Follows = dict[str, set[str]]


def datetime_of(time_ms: int) -> datetime:
    return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=time_ms)


@dataclass
class Sending:
    """When a batch was handed over, acknowledged, and known to be on every serving node."""

    sent_ms: int
    durable_ms: float = float("inf")
    seen_ms: float = float("inf")


@dataclass
class Deed:
    """Nobody does the same thing twice. Its time is when it was sent."""

    user: str
    item: str
    action: str
    done: Sending
    undone: Sending | None = None


class World:
    def __init__(self, seed: int) -> None:
        self._seed, self._random = seed, random.Random(seed)
        self.users = [str(n) if n % 2 else f"user {n} é" for n in range(_USERS)]
        self.drifters = set(self.users[:_DRIFTERS])
        """Only their follows differ from one version of the snapshot to the next."""
        self.deeds: list[Deed] = []
        self._known: set[tuple[str, str, str]] = set()
        self._batches = 0

    def follows(self, version: int) -> Follows:
        follows = {}
        for user in self.users:
            chance = random.Random(f"{self._seed} {user} {version * (user in self.drifters)}")
            follows[user] = set(chance.sample(self.users, _FOLLOWS_EACH)) - {user}
        steady = (user for user in self.users if user not in self.drifters)
        for user in {partition_of(user.encode(), PARTITIONS): user for user in steady}.values():
            follows[user].add(PULSE)
        return follows

    def open_items(self) -> list[str]:
        newest = self._batches // _BATCHES_PER_ITEM
        return [f"item {n}" for n in range(newest - _OPEN_ITEMS, newest)]

    def next_batch(self, sending: Sending) -> tuple[list[Deed], list[Deed]]:
        """What is done, and what is taken back."""
        self._batches += 1
        chance, items = self._random, self.open_items()
        recent = [d for d in self.deeds[-200:] if not d.undone and d.user != PULSE]
        undone = chance.sample(recent, min(len(recent), chance.random() < 0.2))
        for deed in undone:
            deed.undone = sending
        done = [Deed(PULSE, f"show {self._batches}", "live", sending)]
        for _ in range(_EVENTS_PER_BATCH):
            action = chance.choices(["like", "reply"], [3, 1])[0]
            what = chance.choice(self.users), chance.choice(items), action
            if what not in self._known:
                self._known.add(what)
                done.append(Deed(*what, sending))
        self.deeds += done
        return done, undone


def matches(follows: Follows, deeds: Iterable[Deed], skip_seen: bool) -> dict[str, set[Pair]]:
    """For each of QUERIES, the pairs that match on these deeds."""
    followers, by_item = defaultdict(set), defaultdict(list)
    for user, influencers in follows.items():
        for influencer in influencers:
            followers[influencer].add(user)
    for deed in deeds:
        by_item[deed.item].append(deed)
    found: dict[str, set[Pair]] = {query["name"]: set() for query in QUERIES}
    for item, own in by_item.items():
        for user in set().union(*(followers[deed.user] for deed in own)):
            for name in _matched(user, follows[user], own, skip_seen):
                found[name].add((user, item))
    return found


def _matched(user: str, influencers: set[str], deeds: list[Deed], skip_seen: bool) -> Iterator[str]:
    heard = [deed for deed in deeds if deed.user in influencers]
    own = [deed for deed in deeds if deed.user == user]
    likes = sum(deed.action == "like" for deed in heard)
    if any(deed.action == "live" for deed in heard):
        yield "live"
    if likes >= 3:
        yield "three"
    if likes >= 2 and not (own and skip_seen):
        yield "unseen"
    if any(
        (mine.action, theirs.action) == ("like", "reply")
        and mine.done.sent_ms <= theirs.done.sent_ms
        for mine in own
        for theirs in heard
    ):
        yield "reply"
