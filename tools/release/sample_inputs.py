"""The made-up files from which a release's sample is written."""

import csv
import random
from collections.abc import Iterable, Sequence
from pathlib import Path

AS_OF = "2024-01-01T00:00:00Z"
ERASED_USER, ERASED_ITEM = "vole", "frost"

_AS_OF_MS = 1_704_067_200_000
_CLANS = (
    ["otter", "heron", "vole", "007", "Ünal", "鷺", *map(str, range(1, 15))],
    ["wren", "mole", "newt", "-5", str(2**63 - 1), str(2**63), *map(str, range(101, 115))],
)
_USERS = [user for clan in _CLANS for user in clan]
_ITEMS = ["river", "frost", "première", "a b,c", "0", "017", *map(str, range(9001, 9011))]
_EVENT = ("user", "item", "action", "time", "retract")
_FOLLOW = ("user", "influencer", "weight", "time", "retract")

_SETTINGS = """\
[graphs.engagements]
max_events = 600

[graphs.visits]
max_events = 30
"""
_STANDING = """\
name = "in-{format}"
min_influencers = {least}
window = "1d"

[trigger]
actions = ["like", "repost"]

[output]
format = "{format}"
"""


def write_inputs(folder: Path) -> None:
    """Each file's name says what it holds. Events are published in the order of their numbers."""
    chance, clock = random.Random(1), iter(range(_AS_OF_MS, 2**62, 60_007))

    def write(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([header, *rows])

    def event(actions: Sequence[str] = ("like", "like", "repost", "reply")) -> tuple[object, ...]:
        user, item, action = map(chance.choice, (_USERS, _ITEMS, actions))
        return user, item, action, next(clock), "false"

    def pair() -> list[str]:
        return chance.sample(_USERS, 2)

    follows = [
        (user, other, chance.choice((0.5, 1, 1, 2.25)))
        for clan in _CLANS
        for user in clan
        for other in sorted({*chance.sample(clan, 9), chance.choice(_USERS)} - {user})
    ]
    blocked = [row[:2] for row in chance.sample(follows, 24)]
    unfollows = [(*row, next(clock), "true") for row in chance.sample(follows, 12)]
    write("follows", _FOLLOW[:3], follows)
    write("blocks", _FOLLOW[:2], blocked[:16])
    write(
        "live-follows", _FOLLOW, [(*pair(), 3, next(clock), "false") for _ in range(12)] + unfollows
    )
    write("live-blocks", _FOLLOW, [(*row, 1, next(clock), "false") for row in blocked[16:]])
    write("interactions", _EVENT[:4], [(*pair(), "reply", next(clock)) for _ in range(40)])
    write("visits", _EVENT, [event(["visit"]) for _ in range(50)])
    earlier: list[tuple[object, ...]] = []
    for number, count in enumerate((130, 40, 15, 10), 1):
        earlier += (events := [event() for _ in range(count)])
        retractions = [
            (*old[:3], next(clock), "true") for old in chance.sample(earlier, count // 8)
        ]
        write(f"events-{number}", _EVENT, events + retractions)
    (folder / "settings.toml").write_text(_SETTINGS)
    for format_, least in (("json", 4), ("protobuf", 5)):
        (folder / f"in-{format_}.toml").write_text(_STANDING.format(format=format_, least=least))
