"""A short run of the fault runner, and proof that its checks can fail."""

import subprocess
import sys
from types import SimpleNamespace

import pytest

from recservice.times import timestamp
from recservice.v1.queries_pb2 import QueryResult
from recservice.v1.standing_pb2 import Candidate
from tools.faults.history import (
    Answer,
    History,
    Received,
    delivery,
    overstated_answers,
    too_early,
    wrong_answers,
)
from tools.faults.restrictions import (
    Change,
    Kind,
    Place,
    Restriction,
    RestrictionHistory,
    Sighting,
    leaks,
    unseen_places,
    wrong_refusals,
)
from tools.faults.sightings import look_around, sighting_of
from tools.faults.world import Sending, World, matches
from tools.servers.java import jars

# The other kinds take minutes on two cores. `make faults` has them all.
QUICK_KINDS = [
    "kill -9 of a node",
    "frozen node",
    "node cut off from ZooKeeper",
    "node cut off from Kafka",
    "frozen broker",
    "kill -9 of a node and a broker",
    "aborted transaction",
    "added partitions",
    "frozen ZooKeeper leader",
    "proxy restart",
    "damaged snapshot",
]


@pytest.mark.alone
def test_a_round_of_faults_breaks_no_promise(tmp_path):
    jars("kafka")  # Without them, the test is skipped.
    command = [sys.executable, "-m", "tools.faults", "--seed", "1", "--keep", tmp_path / "run"]
    command += ["--faults", str(len(QUICK_KINDS)), "--only", *QUICK_KINDS]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(f"| {kind} | 1 | " in done.stdout for kind in QUICK_KINDS)
    assert not [log for log in tmp_path.glob("run/[np]*.log") if "Traceback" in log.read_text()]


def made_up_run():
    world = World(0)
    for tick in range(60):
        world.next_batch(Sending(100 * tick, 100 * tick + 5))
    return world, History({1: world.follows(1)})


def test_an_answer_that_lacks_or_invents_an_event_is_caught():
    world, history = made_up_run()
    user = world.users[-1]
    heard = [deed for deed in world.deeds if deed.user in history.versions[1][user]]
    right = {(deed.user, deed.item) for deed in heard if not deed.undone}
    for pairs in (right, right - {min(right)}, right | {("nobody", "item 1")}):
        history.answers.append(Answer(user, 0, None, pairs, 1, 9000, 9000, 9001))
    history.answers.append(Answer(user, 0, None, set(), 1, 0, 9000, 9001))  # Stale, and says so.
    assert len(list(overstated_answers(world, history))) == 2
    assert len(list(wrong_answers(world, history))) == 1  # No wait has promised anything.
    for deed in world.deeds:
        deed.done.seen_ms = deed.done.durable_ms
    assert len(list(wrong_answers(world, history))) == 3


def test_a_candidate_from_before_its_registration_is_caught():
    world, history = made_up_run()
    history.registered_after_ms["late"] = 1003  # Show 10 was durable at 905, and 11 at 1005.
    history.late_candidates += [Received("late", "u", f"show {n}", "id", 0) for n in (10, 11)]
    assert too_early(world, history) == history.late_candidates[:1]


def test_candidates_that_are_lost_wrong_or_repeated_are_caught():
    world, history = made_up_run()
    live = [deed for deed in world.deeds if not deed.undone]
    due = matches(history.versions[1], live, skip_seen=True)
    assert all(due.values())
    history.candidates += [Received(name, *pair, "id", 0) for name in due for pair in due[name]]
    assert delivery(world, history) == ([], [], 0)
    lost, repeated = history.candidates.pop(0), history.candidates[0]
    history.candidates += [repeated, repeated._replace(item="item 0")]
    wrong = ("live", (repeated.user, "item 0"))
    assert delivery(world, history) == ([("live", lost[1:3])], [wrong], 1)


HIDING_THE_POST = [
    Restriction(Kind.HIDDEN_ITEM, "post"),
    Restriction(Kind.FOLLOWERS_ONLY, "post"),
    Restriction(Kind.HIDDEN_ACCOUNT, "author"),
    Restriction(Kind.HIDDEN_ACCOUNT, "reader"),
    Restriction(Kind.BLOCK, "reader", "author"),
    Restriction(Kind.BLOCK, "author", "reader"),
]


def restricted(restriction, *changes):
    history = RestrictionHistory({"reader": {"friend"}, "fan": {"author"}}, {"post": "author"})
    history.changes[restriction].extend(changes or [Change(True, Sending(0, 0, 0))])
    return history


@pytest.mark.parametrize("restriction", HIDING_THE_POST, ids=str)
@pytest.mark.parametrize(
    ("from_ms", "to_ms", "is_leak", "is_wrong_refusal"),
    [
        (1, 9, False, True),
        (9, 10, False, False),  # The restriction has been sent.
        (20, 25, False, False),  # The question may have come before the acknowledgement.
        (21, 29, True, False),
        (21, 30, False, False),  # The lifting has been sent.
        (41, 50, False, True),
    ],
)
def test_a_restriction_binds_from_its_acknowledgement_until_it_is_lifted(
    restriction, from_ms, to_ms, is_leak, is_wrong_refusal
):
    on, off = Change(True, Sending(10, seen_ms=20)), Change(False, Sending(30, seen_ms=40))
    history = restricted(restriction, on, off)
    sighting = Sighting(Place.CHECK_VISIBILITY, "reader", from_ms, to_ms, frozenset(["post"]))
    history.shown, history.refused = [sighting], [sighting]
    assert len(list(leaks(history))) == is_leak
    assert len(list(wrong_refusals(history))) == is_wrong_refusal


def show_everything(history, user):
    """Play a server that knows no restriction. Everywhere it names the post and a friend."""
    post = {"item": "post", "count": 1, "influencers": [{"user": "friend"}]}
    verdicts = [{"item": "post", "visible": True}, {"account": "friend", "visible": True}]
    answers = [
        QueryResult(recommend={"results": [post, {"item": "post", "popular": True}]}),
        QueryResult(recommend={"results": [post]}),
        QueryResult(social_proof={"results": [post]}),
        QueryResult(check_visibility={"results": verdicts}),
    ]
    look_around(SimpleNamespace(batch=lambda _: answers), user, ["post"], history)
    history.shown.append(sighting_of(Candidate(user=user, time=timestamp(5), **post), 6))


def places_with_leaks(history):
    return {place for place in Place for leak in leaks(history) if f"In {place} for" in leak}


@pytest.mark.parametrize("restriction", HIDING_THE_POST, ids=str)
def test_a_leaked_item_is_caught_wherever_it_is_shown(restriction):
    history = restricted(restriction)
    assert unseen_places(history) == sorted(Place)
    show_everything(history, "reader")
    assert (places_with_leaks(history), unseen_places(history)) == (set(Place), [])


def test_a_blocker_who_is_named_as_a_reason_is_caught():
    history = restricted(Restriction(Kind.BLOCK, "friend", "reader"))
    show_everything(history, "reader")
    assert places_with_leaks(history) == set(Place) - {Place.FALLBACK}  # That names no one.


def test_a_follower_may_see_an_item_for_followers():
    history = restricted(Restriction(Kind.FOLLOWERS_ONLY, "post"))
    show_everything(history, "fan")
    assert not list(leaks(history))
