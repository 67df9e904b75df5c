"""The servers of a run, and each thing that can be done to them."""

import random
import shutil
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path

import pyarrow as pa

from recservice import Client
from recservice.offline.build import BuildOptions, build_context
from recservice.snapshot.store import SnapshotStore
from recservice.times import now_ms
from recservice.v1.status_pb2 import NODE_STATE_FRESH, StatusResponse
from tools.cluster import Cluster
from tools.faults.history import History
from tools.faults.roaming import SETTINGS
from tools.faults.traffic import Traffic
from tools.faults.world import PARTITIONS, PULSE, QUERIES, World
from tools.processes import Process
from tools.relay import Relay
from tools.servers.kafka import Kafka
from tools.servers.zookeeper import start_zookeeper

_NODES = 3
_PROXIES = 2
_PATIENCE_S = 120

Restored = float | None
"""For a node's failure, the seconds until the others had all replicas."""


class Stage(ExitStack):
    """Each fault returns when it is mended."""

    def __init__(self, folder: Path, seed: int, timeout_s: float) -> None:
        super().__init__()
        self._folder, self._seed, self._timeout_s = folder, seed, timeout_s
        self._random, self._snapshots = random.Random(seed), folder / "snapshots"
        self.world, self.history = World(seed), History()
        self.faults: dict[str, Callable[[], Restored]] = {
            "kill -9": self._kill,
            "SIGSTOP": self._freeze,
            "cut off from ZooKeeper": lambda: self._cut(lambda n: self._lines[n].zookeeper),
            "cut off from Kafka": lambda: self._cut(lambda n: self._lines[n].kafka),
            "ZooKeeper restart": self._restart_zookeeper,
            "broker restart": self._restart_broker,
            "proxy restart": self._restart_proxy,
            "join": self._join,
            "rolling restart": self._roll,
            "snapshot swap": self._swap,
            "damaged snapshot": self._damage,
        }

    def start(self) -> None:
        self._build(self._snapshots)
        self._broker = self.enter_context(Kafka(self._folder)).brokers[0]
        self._zookeeper = self.enter_context(start_zookeeper(self._folder))
        services = self._broker.address, self._zookeeper.address
        self._cluster = self.enter_context(
            Cluster(self._folder, self._snapshots, *services, SETTINGS, self._timeout_s)
        )
        self._lines = self._cluster.lines
        for _ in range(_NODES):
            self._cluster.add_node()
        proxies = [self._cluster.add_proxy().address for _ in range(_PROXIES)]
        self.traffic = self.enter_context(Traffic(self.world, self.history, proxies, self._seed))
        self.settle()
        added = [self.traffic.client().add_standing_query(query) for query in QUERIES]
        self.traffic.start(
            self._broker.address, [each.registration.query.output.topic for each in added]
        )

    def settle(self) -> None:
        for proxy in self._cluster.proxies:
            with Client(proxy.address) as client:
                self._cluster.wait_until_settled(client)

    def wait_for_pulse(self) -> None:
        """Until every partition has emitted for a new event, so that no fault inherits a delay."""
        candidates, since_ms = self.history.candidates, now_ms()
        first = len(candidates)

        def has_come(_: StatusResponse) -> bool:
            recent = takewhile(lambda d: d.done.sent_ms >= since_ms, reversed(self.world.deeds))
            shows = {deed.item for deed in recent if deed.user == PULSE}
            return len({c.user for c in candidates[first:] if c.item in shows}) == PARTITIONS

        self._until(has_come)

    def _until(self, holds: Callable[[StatusResponse], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not holds(status := self.traffic.client().status()):
            if time.monotonic() > deadline:
                raise TimeoutError(f"The cluster did not recover:\n{status}")
            time.sleep(0.1)

    def _fail(self, harm: Callable[[Process], object], mend: Callable[[Process], object]) -> float:
        victim, started = self._random.choice(self._cluster.nodes), time.monotonic()
        harm(victim)

        def is_restored(status: StatusResponse) -> bool:
            others = (node for node in status.cluster.nodes if node.address != victim.address)
            held = sum(len(node.partitions) for node in others if node.state == NODE_STATE_FRESH)
            return held == PARTITIONS * status.cluster.replicas

        self._until(is_restored)
        restored_s = time.monotonic() - started
        time.sleep(self._random.uniform(0, 2))
        mend(victim)
        return restored_s

    def _kill(self) -> Restored:
        return self._fail(Process.kill, Process.start)

    def _freeze(self) -> Restored:
        return self._fail(
            lambda node: node.child.send_signal(signal.SIGSTOP),
            lambda node: node.child.send_signal(signal.SIGCONT),
        )

    def _cut(self, line: Callable[[Process], Relay]) -> Restored:
        return self._fail(lambda node: line(node).cut(), lambda node: line(node).mend())

    def _restart_zookeeper(self) -> None:
        self._zookeeper.kill()
        time.sleep(self._random.uniform(0, 2 * self._timeout_s))
        self._zookeeper.start()
        self._until(lambda status: not status.problems)

    def _restart_broker(self) -> None:
        self._broker.stop()
        time.sleep(self._random.uniform(0, 2 * self._timeout_s))
        self._broker.start()
        self._until(lambda status: not status.problems)

    def _restart_proxy(self) -> None:
        proxy = self._random.choice(self._cluster.proxies)
        self.traffic.avoided = proxy.address
        time.sleep(0.1)
        _stop(proxy)
        proxy.start()
        self.settle()
        self.traffic.reconnect(proxy.address)

    def _join(self) -> None:
        """One comes, with nothing saved, and one of the others goes for good."""
        leaver = self._random.choice(self._cluster.nodes)
        self._cluster.add_node()
        self.settle()
        _stop(leaver)
        self._cluster.nodes.remove(leaver)

    def _roll(self) -> None:
        for node in self._cluster.nodes:
            _stop(node)
            node.start()
            self.settle()

    def _build(self, folder: Path) -> tuple[int, Path]:
        """The version, and the folder of its files."""
        version = max(self.history.versions, default=0) + 1
        follows = self.history.versions[version] = self.world.follows(version)
        rows = [(user, other, 1.0) for user, others in follows.items() for other in others]
        names = ["user", "influencer", "weight"]
        batch = pa.record_batch(list(map(list, zip(*rows, strict=True))), names)
        built = build_context([batch], SnapshotStore(folder), BuildOptions(partitions=PARTITIONS))
        return version, folder / "components" / built.component.folder

    def _swap(self) -> None:
        version, _ = self._build(self._snapshots)
        self._until(lambda status: status.snapshot.version == version and not status.problems)

    def _damage(self) -> None:
        """It is made elsewhere and moved in, so that no node sees it while it is sound."""
        copy = shutil.copytree(self._snapshots, self._folder / f"copy-{now_ms()}")
        version, files = self._build(copy)
        file = self._random.choice(sorted(files.glob("*.part")))
        data = bytearray(file.read_bytes())
        data[self._random.randrange(len(data))] ^= 1
        file.write_bytes(data)
        shutil.move(files, self._snapshots / "components")
        shutil.move(max(copy.glob("versions/*.json")), self._snapshots / "versions")
        self._until(lambda status: f"version {version}: Refused" in str(status.problems))
        time.sleep(1)
        self._swap()


def _stop(process: Process) -> None:
    if status := process.stop():
        raise RuntimeError(f"{process.address} exited with {status}: see {process.log}")
