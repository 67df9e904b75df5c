"""`recservice demo`: the real service on a small, made-up network."""

import itertools
import os
import random
import sys
import tempfile
import threading
import time
import webbrowser
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

from typer import Option

from recservice.cli.results import (
    describe,
    print_accounts,
    print_followers,
    print_proofs,
    print_recommendations,
    print_visibility,
)
from recservice.cli.serve import Listen, until_stopped
from recservice.client.clients import Client
from recservice.client.operations.catalog import ItemRecord
from recservice.client.operations.publishing import Event, Follow
from recservice.limits import DEFAULT_ADDRESS, DEFAULT_CONTEXT, DEFAULT_MODEL

FOLLOWS = {
    "otter": ["badger", "heron", "lynx", "wren"],
    "badger": ["heron", "mole", "otter"],
    "heron": ["lynx", "otter", "stoat"],
    "lynx": ["badger", "stoat", "wren"],
    "mole": ["badger", "stoat"],
    "stoat": ["heron", "lynx", "mole"],
    "wren": ["heron", "mole", "otter"],
}
# Who did what, and how many minutes ago.
EARLIER = [
    ("heron", "post", "fishing-at-dawn", 55),
    ("badger", "like", "fishing-at-dawn", 48),
    ("mole", "post", "tunnel-repairs", 41),
    ("badger", "reply", "tunnel-repairs", 33),
    ("stoat", "like", "tunnel-repairs", 26),
    ("wren", "post", "nest-with-a-view", 12),
]
POSTS = [
    ItemRecord("best-pools", "heron", tags=["food"]),
    ItemRecord("moss-for-sale", "wren", tags=["homes"]),
    ItemRecord("worm-recipes", "badger", tags=["food"]),
    ItemRecord("eel-season", "heron", tags=["food"]),
]
# otter follows none of these authors.
STRANGERS_POSTS = [
    ItemRecord("bridge-is-open", "stoat", tags=["news"]),
    ItemRecord("free-fish", "weasel", tags=["news"]),
    ItemRecord("secret-tunnel", "mole", tags=["news"], audience="followers"),
]
POPULAR = {"name": "popular", "min_influencers": 3, "window": "10m", "trigger": {}}

_SUBJECTS = ("frog-chorus", "fallen-oak", "morning-mist", "berry-patch", "new-dam")
_BLOCKS = "blocks"
_CHATTER_S = 1.5
_ANY_PORT = "127.0.0.1:0"


def demo(
    serve: Annotated[
        bool | None,
        Option(show_default="in a terminal", help="Go on serving, with the console, until Ctrl-C."),
    ] = None,
    listen: Listen = None,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", show_default="a free port", help="For the console.")
    ] = None,
) -> None:
    """Watch recommendations change on a small, made-up network. Needs nothing else."""
    from recservice.server.server import serving
    from recservice.settings.loading import load_settings

    serve = sys.stdout.isatty() if serve is None else serve
    with until_stopped(), tempfile.TemporaryDirectory() as folder:
        print("Starting RecService. The first time, compiling its kernels takes a minute or two.")
        flags = {
            "snapshots": _build(Path(folder)),
            "data": Path(folder, "data"),
            "listen": listen or (DEFAULT_ADDRESS if serve else _ANY_PORT),
            "contexts": {DEFAULT_CONTEXT: {}, _BLOCKS: {"excluding": True}},
            "http": http or (_ANY_PORT if serve else None),
        }
        with (
            serving(load_settings(flags, {}, None)) as server,
            Client(server.address) as client,
        ):
            client.wait_until_ready()
            _tell_story(client)
            _show_catalog(client)
            console = f"{server.url}/#explore?user=otter"
            _suggest_next(server.address if serve else None, console)
            if serve and sys.stdout.isatty() and _has_desktop():
                threading.Thread(target=webbrowser.open, args=[console], daemon=True).start()
            if serve:
                _derive_communities(Path(folder, "snapshots"))
                chatter = _chatter()
                while not server.workers.stopping.is_set():
                    client.publish([next(chatter)])
                    time.sleep(_CHATTER_S)


def _has_desktop() -> bool:
    """Without a desktop, a text-mode browser would take over the terminal."""
    return sys.platform == "darwin" or bool(os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"})


def _chatter() -> Iterator[Event]:
    """Posts and their likes, so that the console has something live to show."""
    rng = random.Random(0)
    for number in itertools.count(1):
        author, *others = rng.sample(sorted(FOLLOWS), rng.randint(2, 5))
        item = f"{rng.choice(_SUBJECTS)}-{number}"
        yield Event(author, item, "post")
        yield from (Event(who, item, rng.choice(["like", "like", "repost"])) for who in others)


def _build(folder: Path) -> Path:
    from recservice.formats.files import ReadOptions, ReadReport, read_follows
    from recservice.graphs.snapshot.store import SnapshotStore
    from recservice.offline.build.context import BuildOptions, build_context

    file, store = folder / "follows.csv", SnapshotStore(folder / "snapshots")
    rows = (f"{user},{influencer}\n" for user in FOLLOWS for influencer in FOLLOWS[user])
    file.write_text("user,influencer\n" + "".join(rows))
    build_context(read_follows(file, ReadOptions(), ReadReport()), store, BuildOptions())
    return Path(str(store))


def _derive_communities(snapshots: Path) -> None:
    from recservice.offline.derive.community_job import CommunityJob, derive_communities
    from recservice.offline.derive.component import DeriveOptions

    options = DeriveOptions(str(snapshots), DEFAULT_CONTEXT, DEFAULT_MODEL)
    derive_communities(CommunityJob(), options, map)


def _tell_story(client: Client) -> None:
    def scene(caption: str, events: Iterable[Event]) -> None:
        print(f"\n{caption}\n")
        client.publish(events, wait=True)
        print_recommendations(client.recommend("otter").results)
        _pause()

    client.add_standing_query(POPULAR)
    now = datetime.now(UTC)
    scene(
        f"otter follows {', '.join(FOLLOWS['otter'])}. After a quiet hour, otter would see:",
        (Event(who, item, did, now - timedelta(minutes=ago)) for who, did, item, ago in EARLIER),
    )
    scene(
        "Now stoat, whom otter does not follow, posts river-is-rising, and lynx reposts it:",
        [Event("stoat", "river-is-rising", "post"), Event("lynx", "river-is-rising", "repost")],
    )
    scene(
        "The news spreads to everyone whom otter follows, and goes to the top:",
        (Event(who, "river-is-rising", "like") for who in ("badger", "heron", "wren")),
    )
    print("\nA standing query has been watching for 3 influencers on one item within 10 minutes:\n")
    _print_notification(client, "otter")
    scene(
        "badger takes back a like. otter replies to the news, and so needs no telling:",
        [
            Event("badger", "fishing-at-dawn", "like", retract=True),
            Event("otter", "river-is-rising", "reply"),
        ],
    )
    print("\nnewt signs up and follows stoat. No build is needed, and newt sees at once:\n")
    client.publish_follows([Follow("newt", "stoat")], wait=True)
    print_recommendations(client.recommend("newt").results)
    print("\nWhom might newt follow next?\n")
    print_accounts(client.who_to_follow("newt", limit=3).results, "followed by")
    print("\nSocial proof explains a list of your own. For mole, who follows badger and stoat:\n")
    items = ["river-is-rising", "tunnel-repairs", "nest-with-a-view"]
    print_proofs(client.social_proof("mole", items).results)


def _show_catalog(client: Client) -> None:
    """What records of items add: timelines with authors, filters, and rules of visibility."""
    client.publish_items([*POSTS, *STRANGERS_POSTS], wait=True)
    client.publish_follows([Follow("otter", "weasel")], context=_BLOCKS, wait=True)
    now, liked = datetime.now(UTC), [post.id for post in STRANGERS_POSTS]
    posting = [
        Event(str(post.author), post.id, "post", now - timedelta(minutes=len(POSTS) - place))
        for place, post in enumerate(POSTS)
    ]
    client.publish([*posting, *(Event("lynx", item, "like") for item in liked)], wait=True)

    print("\nRecords give items their authors and tags. otter's timeline, the newest post first:\n")
    timeline = client.recommend("otter", order="newest", actions=["post"], limit=len(POSTS))
    print_recommendations(timeline.results)
    print("\nOnly posts tagged food, and at most one by each author:\n")
    food = client.recommend("otter", order="newest", any_tags=["food"], max_per_author=1)
    print_recommendations(food.results)
    _pause()
    print("\notter blocks weasel. lynx likes news by stoat, weasel and mole, and otter gets:\n")
    print_recommendations(client.recommend("otter", any_tags=["news"]).results)
    print("\ncheck-visibility says what became of the other two:\n")
    print_visibility(client.check_visibility("otter", items=liked[1:]).results, "otter")
    _pause()
    print("\nShould otter follow mole? Social proof works for accounts too:\n")
    print_followers(client.social_proof("otter", accounts=["mole"]).results)
    print("\ntoad has just signed up and follows no one, so the most followed are suggested:\n")
    print_accounts(client.who_to_follow("toad", fallback=True, limit=3).results, "followed by")


def _pause() -> None:
    """Gives a person time to read."""
    if sys.stdout.isatty():
        time.sleep(2)


def _print_notification(client: Client, user: str) -> None:
    for response in client.subscribe(str(POPULAR["name"])):
        for candidate in response.candidates:
            if candidate.user == user:
                print(describe(candidate))
                return


def _suggest_next(address: str | None, console: str) -> None:
    if address is None:
        print(
            "\nNext, run `recservice demo --serve` and ask it yourself, or bring your own data:\n\n"
            "  recservice build follows.csv --out snapshots\n"
            "  recservice serve --snapshots snapshots --data data\n"
            "  recservice publish events.csv --wait\n"
            "  recservice recommend USER"
        )
        return
    flag = "" if address == DEFAULT_ADDRESS else f" --server {address}"
    print(
        f"\nThe console is at {console}\n"
        f"Serving on {address} until Ctrl-C. In another terminal, try:\n\n"
        f"  recservice recommend wren --action-weight reply=3 --half-life 30m{flag}\n"
        f"  printf 'user,item\\nheron,first-frost\\n' | recservice publish - --wait{flag}\n"
        f"  recservice proof otter first-frost{flag}\n"
        f"  recservice check-visibility badger --item secret-tunnel{flag}\n"
        f"  recservice standing tail popular{flag}\n"
        f"  recservice status{flag}",
        flush=True,
    )
