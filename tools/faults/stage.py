"""The servers and the callers of a run, and ways to wait for them."""

import random
import time
from collections.abc import Callable
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path

import pyarrow as pa

from recservice import Client
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.offline.build.context import BuildOptions, build_context
from recservice.times import now_ms
from recservice.v1.status_pb2 import StatusResponse
from tools.cluster import Cluster
from tools.faults import moderation, roaming
from tools.faults.history import History
from tools.faults.traffic import STANDING_QUERIES, Traffic
from tools.faults.world import PARTITIONS, PULSE, Follows, World
from tools.processes import Process
from tools.servers.kafka import Kafka
from tools.servers.zookeeper import Ensemble

SERVERS = 3
"""As many nodes, brokers and ZooKeeper servers."""

_SETTINGS = roaming.SETTINGS + moderation.SETTINGS
_PROXIES = 2
_PATIENCE_S = 120


class Stage(ExitStack):
    """After `timeout_s`, a silent node loses its session, and a silent broker its partitions."""

    def __init__(self, folder: Path, seed: int, timeout_s: float) -> None:
        super().__init__()
        self.folder, self._seed, self.timeout_s = folder, seed, timeout_s
        self.random, self.snapshots = random.Random(seed), folder / "snapshots"
        self.world, self.history = World(seed), History()
        self.moderation, self._began_ms = moderation.Moderation(seed), now_ms()

    def start(self) -> None:
        self.build(self.snapshots)
        self.build_blocks()
        timeouts = {
            "broker.session.timeout.ms": round(1000 * self.timeout_s),
            "broker.heartbeat.interval.ms": round(200 * self.timeout_s),
        }
        self.kafka = self.enter_context(Kafka(self.folder, SERVERS, timeouts))
        self.zookeeper = self.enter_context(Ensemble(self.folder, SERVERS))
        services = self.kafka.address, self.zookeeper.address
        self.cluster = self.enter_context(
            Cluster(self.folder, self.snapshots, *services, _SETTINGS, self.timeout_s)
        )
        for _ in range(SERVERS):
            self.cluster.add_node()
        proxies = [self.cluster.add_proxy().address for _ in range(_PROXIES)]
        self.traffic = self.enter_context(
            Traffic(
                self.world, self.moderation, self.history, proxies, self.kafka.address, self._seed
            )
        )
        self.settle()
        with Client(proxies[0]) as patient:  # The traffic's clients have a query's short deadline.
            for query in STANDING_QUERIES:
                patient.add_standing_query(query)
        self.traffic.start()
        # The first records create the catalog's topics, which some faults need.
        self.wait_until(lambda status: sum(bool(part.records) for part in status.catalog) == 2)
        self.wait_for_pulse()

    def settle(self) -> None:
        for proxy in self.cluster.proxies:
            with Client(proxy.address) as client:
                self.cluster.wait_until_settled(client)

    def wait_for_pulse(self) -> None:
        """Until every partition has emitted for a new event, so that no fault inherits a delay."""
        candidates, since_ms = self.history.candidates, now_ms()
        first = len(candidates)

        def has_come(_: StatusResponse) -> bool:
            recent = takewhile(lambda d: d.done.sent_ms >= since_ms, reversed(self.world.deeds))
            shows = {deed.item for deed in recent if deed.user == PULSE}
            return len({c.user for c in candidates[first:] if c.item in shows}) == PARTITIONS

        self.wait_until(has_come)

    def wait_until(self, holds: Callable[[StatusResponse], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not holds(status := self.traffic.client().status()):
            if time.monotonic() > deadline:
                raise TimeoutError(f"The cluster did not recover:\n{status}")
            time.sleep(0.2)

    def wait_for_health(self) -> None:
        self.wait_until(lambda status: not status.problems)

    def linger(self, most_s: float) -> None:
        time.sleep(self.random.uniform(0, most_s))

    def build(self, folder: Path) -> tuple[int, Path]:
        """The version, and the folder of its files."""
        version = max(self.history.versions, default=0) + 1
        follows = self.history.versions[version] = self.world.follows(version)
        options = BuildOptions(partitions=PARTITIONS)
        return version, _build(folder, follows | self.moderation.history.follows, options)

    def build_blocks(self) -> int:
        """The version. It has the blocks as the run began, so that all live ones still count."""
        version = max(self.history.versions) + 1
        self.history.versions[version] = self.history.versions[version - 1]
        options = BuildOptions(moderation.BLOCKS, as_of_ms=self._began_ms, excluding=True)
        _build(self.snapshots, self.moderation.built_blocks, options)
        return version


def _build(folder: Path, follows: Follows, options: BuildOptions) -> Path:
    rows = [(user, other, 1.0) for user, others in follows.items() for other in others]
    names = ["user", "influencer", "weight"]
    batch = pa.record_batch(list(map(list, zip(*rows, strict=True))), names)
    built = build_context([batch], SnapshotStore(folder), options)
    return folder / "components" / built.component.folder


def stop_cleanly(process: Process) -> None:
    if status := process.stop():
        raise RuntimeError(f"{process.address} exited with {status}: see {process.log}")
