"""A short run of the fault runner, and proof that its checks can fail."""

import subprocess
import sys

import pytest

from tools.faults.history import (
    Answer,
    History,
    Received,
    delivery,
    overstated_answers,
    too_early,
    wrong_answers,
)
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
