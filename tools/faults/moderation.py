"""Members who post, block each other, and are hidden and unhidden, all while faults strike.

They follow only each other and have a graph of their own, so the checks of events need not know
what is hidden.
"""

import random
import time
from collections.abc import Callable
from itertools import permutations
from typing import Any, NamedTuple

from recservice import AccountRecord, Client, Event, Follow, ItemRecord
from recservice.times import now_ms
from tools.faults.restrictions import Change, Kind, Restriction, RestrictionHistory
from tools.faults.world import Follows, Sending, datetime_of

GRAPH = "posts"
BLOCKS = "blocks"
SETTINGS = f"[graphs.{GRAPH}]\n[contexts.{BLOCKS}]\nexcluding = true\nboth_ways = true\n"
QUERY: dict[str, Any] = {"name": "posts", "trigger": {"graph": GRAPH}}
MEMBERS = [f"member {n}" for n in range(16)]

_FOLLOWS_EACH = 6
_OPEN_POSTS = 10
_EVENTS_PER_ROUND = 4
# When this many of a kind are on, the next change lifts one. So most posts stay visible.
_MOST_ON = {Kind.HIDDEN_ITEM: 2, Kind.FOLLOWERS_ONLY: 3, Kind.HIDDEN_ACCOUNT: 2, Kind.BLOCK: 24}


class Move(NamedTuple):
    """A publish with a wait. It has a fixed time, so it is safe to repeat."""

    publish: Callable[[Client], object]
    sending: Sending
    witness: str
    """A member from whom the move may hide something, and who should look at once."""


class Moderation:
    """One thread makes the moves, and finishes each before it asks for the next."""

    def __init__(self, seed: int) -> None:
        chance = self._random = random.Random(f"{seed} moderation")
        follows = {each: set(chance.sample(MEMBERS, _FOLLOWS_EACH)) - {each} for each in MEMBERS}
        self.history = RestrictionHistory(follows)
        self.open_posts: list[str] = []
        """The latest posts whose first record was waited for. Any thread may read it."""
        self.move_count = 0
        self.built_blocks: Follows = {}
        for user, other in chance.sample(list(permutations(MEMBERS, 2)), _MOST_ON[Kind.BLOCK]):
            self.built_blocks.setdefault(user, set()).add(other)
            self._note(Restriction(Kind.BLOCK, user, other), True, Sending(0, 0, 0))

    def next_post(self) -> Move:
        """Some posts are restricted from their first record on."""
        chance, sending = self._random, Sending(now_ms())
        post = f"post {len(self.history.authors)}"
        self.history.authors[post] = chance.choice(MEMBERS)
        for kind in (Kind.HIDDEN_ITEM, Kind.FOLLOWERS_ONLY):
            self._note(Restriction(kind, post), chance.random() < 0.15, sending)
        return self._item_move(post, sending)

    def next_change(self) -> Move:
        """Turn one restriction on or off."""
        chance, sending = self._random, Sending(now_ms())
        kind = chance.choice(list(Kind))
        possible = self._restrictions_of(kind)
        are_on = list(filter(self.history.is_on, possible))
        restriction = chance.choice(are_on if len(are_on) >= _MOST_ON[kind] else possible)
        is_on, (_, subject, blocked) = not self.history.is_on(restriction), restriction
        self._note(restriction, is_on, sending)
        at = datetime_of(sending.sent_ms)
        if kind is Kind.BLOCK:
            block = Follow(subject, blocked, time=at, retract=not is_on)
            return Move(
                lambda client: client.publish_follows([block], context=BLOCKS, wait=True),
                sending,
                chance.choice([subject, blocked]),
            )
        if kind is Kind.HIDDEN_ACCOUNT:
            record = AccountRecord(subject, hidden=is_on, time=at)
            return Move(
                lambda client: client.publish_accounts([record], wait=True),
                sending,
                chance.choice(MEMBERS),
            )
        return self._item_move(subject, sending)

    def finish(self, move: Move) -> None:
        """Call it once the move's wait has been acknowledged."""
        move.sending.seen_ms, self.move_count = now_ms(), self.move_count + 1
        self.open_posts = list(self.history.authors)[-_OPEN_POSTS:]
        time.sleep(0.002)  # Whatever comes next must have a later millisecond, to count as later.

    def next_events(self) -> list[Event]:
        """Hidden members act too, and so do others on posts that they may not see."""
        chance, at = self._random, datetime_of(now_ms())
        posts = [self.open_posts[-1], *chance.choices(self.open_posts, k=_EVENTS_PER_ROUND - 1)]
        return [Event(chance.choice(MEMBERS), post, "like", at) for post in posts]

    def _restrictions_of(self, kind: Kind) -> list[Restriction]:
        if kind is Kind.BLOCK:
            return [Restriction(kind, *pair) for pair in permutations(MEMBERS, 2)]
        subjects = MEMBERS if kind is Kind.HIDDEN_ACCOUNT else self.open_posts
        return [Restriction(kind, subject) for subject in subjects]

    def _note(self, restriction: Restriction, is_on: bool, sending: Sending) -> None:
        self.history.changes[restriction].append(Change(is_on, sending))

    def _item_move(self, post: str, sending: Sending) -> Move:
        is_on = self.history.is_on
        record = ItemRecord(
            post,
            self.history.authors[post],
            audience="followers" if is_on(Restriction(Kind.FOLLOWERS_ONLY, post)) else "everyone",
            hidden=is_on(Restriction(Kind.HIDDEN_ITEM, post)),
            time=datetime_of(sending.sent_ms),
        )
        witness = self._random.choice(MEMBERS)
        return Move(lambda client: client.publish_items([record], wait=True), sending, witness)
