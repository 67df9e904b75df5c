"""Put a cluster through faults, print its figures as Markdown, and fail if it broke a promise."""

import argparse
import random
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import NamedTuple

from recservice.times import now_ms
from tools.faults import node_faults, service_faults
from tools.faults.history import delivery, overstated_answers, too_early, wrong_answers
from tools.faults.restrictions import leaks, unseen_places, wrong_refusals
from tools.faults.stage import Stage
from tools.faults.world import PULSE

_SLACK_S = 3
_READING_AGAIN_S = 10
_DELIVERY_S = 60

_NODE_FAILURES = {
    "kill -9 of a node": node_faults.kill,
    "frozen node": node_faults.freeze,
    "node cut off from ZooKeeper": node_faults.cut_off_from_zookeeper,
    "node cut off from Kafka": node_faults.cut_off_from_kafka,
}
_LEADER_FAILURES = {
    "kill -9 of a partition's leader": service_faults.kill_leader,
    "frozen broker": service_faults.freeze_leader,
}
FAULTS: dict[str, Callable[[Stage], float | None]] = {
    **_NODE_FAILURES,
    **_LEADER_FAILURES,
    "kill -9 of a node and a broker": service_faults.kill_node_and_broker,
    "kill -9 of all brokers": service_faults.kill_all_brokers,
    "rolling restart of the brokers": service_faults.restart_brokers_in_turn,
    "aborted transaction": service_faults.abort_transaction,
    "added partitions": service_faults.add_partitions,
    "kill -9 of ZooKeeper's leader": service_faults.kill_zookeeper_leader,
    "frozen ZooKeeper leader": service_faults.freeze_zookeeper_leader,
    "kill -9 of all of ZooKeeper": service_faults.kill_all_zookeepers,
    "proxy restart": node_faults.restart_proxy,
    "join": node_faults.join,
    "rolling restart of the nodes": node_faults.restart_in_turn,
    "snapshot swap": node_faults.swap_snapshot,
    "damaged snapshot": node_faults.damage_snapshot,
}


class Struck(NamedTuple):
    name: str
    start_ms: int
    end_ms: int
    recovery_s: float | None


def _strike(stage: Stage, seed: int, count: int, only: list[str] | None) -> Iterator[Struck]:
    """Each kind in turn, in a new order each round."""
    chance, names = random.Random(seed), only or list(FAULTS)
    order = [name for _ in range(count) for name in chance.sample(names, len(names))]
    for number, name in enumerate(order[:count], 1):
        time.sleep(chance.uniform(0.2, 1))
        print(f"{time.strftime('%X')} {number}/{count} {name}", file=sys.stderr)
        start_ms, recovery_s = now_ms(), FAULTS[name](stage)
        stage.settle()
        end_ms = now_ms()  # A later pulse may still be under way when the next fault strikes.
        stage.wait_for_pulse()
        yield Struck(name, start_ms, end_ms, recovery_s)


def _finish(stage: Stage) -> None:
    stage.traffic.quiet_down()
    client, deadline = stage.traffic.client(), time.monotonic() + _DELIVERY_S
    client.publish([], wait=True)
    while time.monotonic() < deadline and (
        any(each.lag for each in client.list_standing_queries())
        or delivery(stage.world, stage.history).lost
    ):
        time.sleep(1)
    time.sleep(1)  # For repeats, and for anything that should not come.
    stage.traffic.end()


def _pauses_s(stage: Stage, struck: list[Struck]) -> list[float]:
    """For each fault, the longest that a pulse took to reach any partition's follower."""
    sent_ms = {deed.item: deed.done.sent_ms for deed in stage.world.deeds if deed.user == PULSE}
    first_ms = {(c.user, c.item): c.at_ms for c in reversed(stage.history.candidates)}
    pulses = [(sent_ms[item], at_ms) for (_, item), at_ms in first_ms.items() if item in sent_ms]
    return [
        max(
            (at - sent for sent, at in pulses if at >= fault.start_ms and sent < fault.end_ms),
            default=0,
        )
        / 1000
        for fault in struck
    ]


def _print_faults(stage: Stage, struck: list[Struck], limit_s: float) -> None:
    pauses, restores = defaultdict(list), defaultdict[str, list[float]](list)
    for fault, pause_s in zip(struck, _pauses_s(stage, struck), strict=True):
        pauses[fault.name].append(pause_s)
        restores[fault.name] += [] if fault.recovery_s is None else [fault.recovery_s]

    def spread(seconds: list[float]) -> str:
        return f"{median(seconds):.1f} s, {max(seconds):.1f} s" if seconds else ""

    print("| Fault | Times | Emission paused (median, most) | Recovered (median, most) | Target |")
    print("|---|---|---|---|---|")
    for name in filter(pauses.__contains__, FAULTS):
        target = ""
        if name in _NODE_FAILURES:
            missed = max(pauses[name] + restores[name]) > limit_s
            target = f"both at most {limit_s:g} s{': MISSED' * missed}"
        elif name in _LEADER_FAILURES:
            missed = max(restores[name]) > _READING_AGAIN_S
            target = f"recovered in {_READING_AGAIN_S} s{': MISSED' * missed}"
        figures = f"{spread(pauses[name])} | {spread(restores[name])}"
        print(f"| {name} | {len(pauses[name])} | {figures} | {target} |")


def _print_verdict(stage: Stage) -> bool:
    history, (lost, wrong, repeats) = stage.history, delivery(stage.world, stage.history)
    restrictions = stage.moderation.history
    broken = {
        "Failed queries": history.failures,
        "Wrong answers": [*wrong_answers(stage.world, history), *history.misheard],
        "Answers whose `fresh_as_of` overstates": list(overstated_answers(stage.world, history)),
        "Blocks, unfollows and erasures that did not hold": history.lapses,
        "Restricted items and accounts that were shown": list(leaks(restrictions)),
        "Unrestricted items and accounts that were refused": list(wrong_refusals(restrictions)),
        "Kinds of answer that never showed a post": unseen_places(restrictions),
        "Lost candidates": list(map(str, lost)),
        "Wrong candidates": list(map(str, wrong)),
        "Candidates from before a registration": list(map(str, too_early(stage.world, history))),
    }
    slowest_ms = max(answer.answered_ms - answer.asked_ms for answer in history.answers)
    print("\n| Count | Figure | Target |\n|---|---|---|")
    print(f"| Events | {len(stage.world.deeds):,} | |")
    print(f"| Follows, unfollows, blocks and erasures | {stage.traffic.roamers.changes:,} | |")
    print(f"| Checks that one of those holds | {stage.traffic.roamers.checks:,} | |")
    print(f"| Records of the catalog, and blocks both ways | {stage.moderation.move_count:,} | |")
    print(f"| Answers and candidates checked against those | {len(restrictions.shown):,} | |")
    print(f"| Standing queries added under way | {len(history.registered_after_ms):,} | |")
    print(f"| Queries answered | {len(history.answers):,}, the slowest in {slowest_ms:,} ms | |")
    print(f"| Candidates | {len(history.candidates):,} | |\n| Repeats | {repeats:,} | |")
    for name, cases in broken.items():
        print(f"| {name} | {len(cases):,} | 0 |")
    for name, cases in broken.items():
        for case in cases[:10]:
            print(f"{name}: {case}", file=sys.stderr)
    return not any(broken.values())


def main() -> None:
    parser = argparse.ArgumentParser("python -m tools.faults", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--faults", type=int, default=len(FAULTS), help="by default, one of each")
    parser.add_argument("--only", nargs="+", choices=FAULTS, metavar="KIND", help="%(choices)s")
    parser.add_argument(
        "--timeout", type=float, default=4, help="of ZooKeeper and Kafka, in seconds"
    )
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder, for the logs")
    args = parser.parse_args()
    with ExitStack() as running:
        folder = args.keep or Path(running.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=not args.keep)
        stage = running.enter_context(Stage(folder, args.seed, args.timeout))
        stage.start()
        struck = list(_strike(stage, args.seed, args.faults, args.only))
        _finish(stage)
    _print_faults(stage, struck, args.timeout + _SLACK_S)
    sys.exit(0 if _print_verdict(stage) else 1)


if __name__ == "__main__":
    main()
