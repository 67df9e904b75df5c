"""Seeded traffic for one server, and the answers that the oracle expects after it."""

from datetime import timedelta

import pytest

from recservice import Event, Follow, RecServiceError
from recservice.times import from_ms, now_ms
from recservice.v1.queries_pb2 import RecommendRequest
from tests.oracle import Changed, Happened, Oracle, Rules, plain, ties
from tests.support import build

USERS = [str(n) if n % 2 else f"user {n}" for n in range(24)]
VIEWERS = USERS[:6]
"""They make all the live changes, and their feeds are compared with the oracle's."""

_HOUR_MS = 3_600_000
_QUERY = {"limit": 1000, "proof_limit": 10, "half_life": timedelta(hours=1)}


class World:
    """It holds only what the server has acknowledged."""

    def __init__(self, chance, snapshots):
        self._chance, self._as_of_ms = chance, now_ms() - _HOUR_MS
        self._built = {
            "follows": [(user, each, 1.0) for user in USERS for each in chance.sample(USERS, 8)],
            "mutes": [(user, chance.choice(USERS[6:]), 1.0) for user in VIEWERS],
        }
        for name, follows in self._built.items():
            options = {"as_of_ms": self._as_of_ms, "excluding": name == "mutes"}
            build(snapshots, follows, context=name, **options)
        self._changes = {"follows": [], "mutes": [], "blocks": []}
        self._events, self._erased_users, self._erased_items = [], set(), set()

    def send(self, client, events=20):
        """Publish a little of everything. Returns the errors of the calls that were refused."""
        errors = []
        for step in (self._send_events, self._send_changes, self._send_erasure):
            try:
                step(client, events)
            except RecServiceError as error:
                errors.append(str(error))
        return errors

    def _send_events(self, client, count):
        chance, now = self._chance, now_ms()
        events = [
            Happened(chance.choice(USERS), f"item {chance.randrange(150)}", "like", now - age_ms)
            for age_ms in (chance.randrange(2 * _HOUR_MS) for _ in range(count))
        ]
        events += [chance.choice(events)._replace(time_ms=now, retract=True)]
        client.publish(Event(*each[:3], from_ms(each.time_ms), each.retract) for each in events)
        self._events += events

    def _send_changes(self, client, _):
        chance = self._chance
        for context, changes in self._changes.items():
            user = chance.choice(VIEWERS)
            followed = [each for someone, each, _ in self._built["follows"] if someone == user]
            account = chance.choice([each for each in followed if each != user])
            # Some are dated a little ahead, so that a lower max_skew would reject them.
            time_ms = now_ms() + chance.choice([0, 0, 0, 60_000])
            change = Changed(user, account, 1.0, time_ms, chance.random() < 0.4)
            follow = Follow(user, account, 1.0, from_ms(time_ms), change.retract)
            client.publish_follows([follow], context=context)
            changes.append(change)

    def _send_erasure(self, client, _):
        users = [self._chance.choice(USERS[6:])] * (not self._erased_users)
        items = [f"item {self._chance.randrange(150)}"]
        client.erase(users=users, items=items)
        self._erased_users.update(users)
        self._erased_items.update(items)

    def compare(self, client):
        """Returns what the server shows though it is blocked or erased, and whether all is right.

        It raises RecServiceError if the server refuses to answer.
        """
        client.publish([], wait=True)
        client.erase(wait=True)
        contexts = {
            name: ties(self._built.get(name, ()), changes, self._as_of_ms)
            for name, changes in self._changes.items()
        }
        for name in contexts:
            client.publish_follows([], context=name, wait=True)
        excluding = contexts["mutes"], contexts["blocks"]
        rules = Rules(contexts["follows"], excluding, self._erased_users, self._erased_items)
        oracle, revealed, is_right = Oracle(rules, self._events), [], True
        for user in VIEWERS:
            got = plain(client.recommend(user, **_QUERY))
            wanted = oracle.recommend(RecommendRequest(user=user, **_QUERY))
            is_right &= sorted(got) == [(*r[:3], pytest.approx(r[3])) for r in sorted(wanted)]
            for item, _, proofs, _ in got:
                revealed += [(user, item)] * (not rules.may_get(user, item))
                revealed += [(user, who) for who, *_ in proofs if not rules.hears(user, who)]
        return revealed, is_right
