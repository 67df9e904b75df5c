"""What can be done to RecService's own processes and files. Each fault returns when it is mended.

A node's failure returns the seconds until the other nodes had all replicas.
"""

import shutil
import time
from collections.abc import Callable

from recservice.times import now_ms
from recservice.v1.status_pb2 import NODE_STATE_FRESH, StatusResponse
from tools.faults.stage import Stage, stop_cleanly
from tools.faults.world import PARTITIONS
from tools.processes import Process
from tools.relay import Relay


def _fail(
    stage: Stage, harm: Callable[[Process], object], mend: Callable[[Process], object]
) -> float:
    victim, started = stage.random.choice(stage.cluster.nodes), time.monotonic()
    harm(victim)

    def is_restored(status: StatusResponse) -> bool:
        others = (node for node in status.cluster.nodes if node.address != victim.address)
        held = sum(len(node.partitions) for node in others if node.state == NODE_STATE_FRESH)
        return held == PARTITIONS * status.cluster.replicas

    stage.wait_until(is_restored)
    restored_s = time.monotonic() - started
    stage.linger(2)
    mend(victim)
    return restored_s


def kill(stage: Stage) -> float:
    return _fail(stage, Process.kill, Process.start)


def freeze(stage: Stage) -> float:
    return _fail(stage, Process.freeze, Process.thaw)


def _cut(stage: Stage, line: Callable[[Process], Relay]) -> float:
    return _fail(stage, lambda node: line(node).cut(), lambda node: line(node).mend())


def cut_off_from_zookeeper(stage: Stage) -> float:
    return _cut(stage, lambda node: stage.cluster.lines[node].zookeeper)


def cut_off_from_kafka(stage: Stage) -> float:
    return _cut(stage, lambda node: stage.cluster.lines[node].kafka)


def restart_proxy(stage: Stage) -> None:
    proxy = stage.random.choice(stage.cluster.proxies)
    stage.traffic.avoided = proxy.address
    time.sleep(0.5)  # For the calls that have already chosen it.
    stop_cleanly(proxy)
    proxy.start()
    stage.settle()
    stage.traffic.reconnect(proxy.address)


def join(stage: Stage) -> None:
    """One node comes, with nothing saved, and one of the others goes for good."""
    leaver = stage.random.choice(stage.cluster.nodes)
    stage.cluster.add_node()
    stage.settle()
    stop_cleanly(leaver)
    stage.cluster.nodes.remove(leaver)


def restart_in_turn(stage: Stage) -> None:
    for node in stage.cluster.nodes:
        stop_cleanly(node)
        node.start()
        stage.settle()


def swap_snapshot(stage: Stage) -> None:
    stage.build(stage.snapshots)
    version = stage.build_blocks()
    stage.wait_until(lambda status: status.snapshot.version == version and not status.problems)


def damage_snapshot(stage: Stage) -> None:
    """It is made elsewhere and moved in, so that no node sees it while it is sound."""
    copy = shutil.copytree(stage.snapshots, stage.folder / f"copy-{now_ms()}")
    version, files = stage.build(copy)
    file = stage.random.choice(sorted(files.glob("*.part")))
    data = bytearray(file.read_bytes())
    data[stage.random.randrange(len(data))] ^= 1
    file.write_bytes(data)
    shutil.move(files, stage.snapshots / "components")
    shutil.move(max(copy.glob("versions/*.json")), stage.snapshots / "versions")
    stage.wait_until(lambda status: f"version {version}: Refused" in str(status.problems))
    time.sleep(1)
    swap_snapshot(stage)
