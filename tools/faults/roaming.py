"""Users who come, follow, and then unfollow, block or are erased, all while faults strike.

They have a context of their own, so no standing query hears of them.
"""

import random
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from recservice import Client, Follow
from tools.faults.history import History
from tools.faults.moderation import BLOCKS
from tools.faults.world import PULSE

SETTINGS = "[contexts.roaming]\n"

Step = Callable[[Client], object]


class Roamers:
    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._hears: dict[str, bool] = {}
        self.deaf: list[str] = []
        """Those whose unfollow, block or erasure was waited for. That is final."""
        self.changes = self.checks = 0

    def next_change(self) -> tuple[str, bool, Step]:
        """A user, whether they will hear the pulse, and a step that is safe to repeat."""
        chance, at = self._random, datetime.now(UTC) + timedelta(milliseconds=1)
        hearing = [user for user, hears in self._hears.items() if hears]
        if len(hearing) < 3 or chance.random() < 0.5:
            user = f"roamer {len(self._hears)}"
            return user, True, _publishing(Follow(user, PULSE, time=at), "roaming")
        user = chance.choice(hearing)
        ends: list[Step] = [
            _publishing(Follow(user, PULSE, time=at, retract=True), "roaming"),
            _publishing(Follow(user, PULSE, time=at), BLOCKS),
            lambda client: client.erase(users=[user], wait=True),
        ]
        return user, False, chance.choice(ends)

    def changed(self, user: str, hears: bool, client: Client, history: History) -> None:
        """Check this user and some earlier ones."""
        self._hears[user], self.changes = hears, self.changes + 1
        self.deaf += [] if hears else [user]
        for each in [user, *self._random.choices(list(self._hears), k=2)]:
            self.check(each, client, history)

    def check(self, user: str, client: Client, history: History) -> None:
        hears = bool(client.recommend(user, context="roaming", limit=1).results)
        self.checks += 1
        if hears != self._hears[user]:
            wrong = history.lapses if hears else history.misheard
            wrong.append(
                f"{datetime.now(UTC):%X.%f}: {user} {'hears' if hears else 'misses'} {PULSE}"
            )


def _publishing(follow: Follow, context: str) -> Step:
    return lambda client: client.publish_follows([follow], context=context, wait=True)
