"""A cluster of real processes on loopback, each behind relays of its own."""

import time
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from recservice import Client
from recservice.v1.status_pb2 import StatusResponse
from tools.processes import RECSERVICE, Process, free_port, start_server
from tools.relay import Relay


class Lines(NamedTuple):
    kafka: Relay
    zookeeper: Relay


class Cluster(ExitStack):
    """Leaving it kills every process. `config` is TOML that begins with a table, if it has any."""

    def __init__(
        self,
        folder: Path,
        snapshots: Path | str,
        kafka: str,
        zookeeper: str,
        config: str = "",
        timeout_s: float = 4,
    ) -> None:
        super().__init__()
        self._folder, self._snapshots, self.timeout_s = folder, snapshots, timeout_s
        self._kafka, self._zookeeper = kafka, zookeeper
        self.name, self._config = uuid.uuid4().hex, folder / "cluster.toml"
        self._config.write_text(f'zookeeper_timeout = "{timeout_s}s"\n{config}')
        self.nodes: list[Process] = []
        self.proxies: list[Process] = []
        self.lines: dict[Process, Lines] = {}

    def _connect(self) -> tuple[Lines, list[object]]:
        lines = Lines(Relay(self._kafka), Relay(self._zookeeper))
        for relay in lines:
            self.callback(relay.close)
        services = ["--kafka", lines.kafka.address, "--zookeeper", lines.zookeeper.address]
        return lines, [*services, "--cluster", self.name, "--config", self._config]

    def add_node(self, *flags: object, program: Sequence[str] = RECSERVICE) -> Process:
        """Another `program` can run another release. A flag wins over the usual one."""
        lines, common = self._connect()
        data = self._folder / f"node-{len(self.lines)}"
        node = start_server(self._snapshots, data, *common, *flags, command="node", program=program)
        self.nodes.append(self.enter_context(node))
        self.lines[node] = lines
        return node

    def add_proxy(self, *flags: object, program: Sequence[str] = RECSERVICE) -> Process:
        (lines, common), port = self._connect(), free_port()
        log, listen = self._folder / f"proxy-{len(self.lines)}.log", f"127.0.0.1:{port}"
        proxy = Process(port, log, *program, "proxy", "--listen", listen, *common, *flags)
        self.proxies.append(self.enter_context(proxy))
        self.lines[proxy] = lines
        return proxy

    def wait_until_settled(self, client: Client, timeout_s: float = 300) -> StatusResponse:
        """Until each running node serves its share and no more, and all leases are held."""
        deadline = time.monotonic() + timeout_s
        while True:
            status = client.wait_until_ready(max(deadline - time.monotonic(), 0))
            running = {node.address for node in self.nodes if node.child.poll() is None}
            nodes, count = status.cluster.nodes, status.snapshot.partitions
            if (
                {node.address for node in nodes if node.partitions} == running
                and sum(len(node.partitions) for node in nodes) == count * status.cluster.replicas
                and sum(len(node.leases) for node in nodes) == count
            ):
                return status
            if time.monotonic() > deadline:
                raise TimeoutError(f"The cluster has not settled:\n{status}")
            time.sleep(0.1)

    def kill(self) -> None:
        """All nodes at once. `stop` and `start` are for all of them too."""
        for node in self.nodes:
            node.child.kill()
        for node in self.nodes:
            node.child.wait()

    def stop(self) -> int:
        for node in self.nodes:
            node.child.terminate()
        return max(abs(node.child.wait(60)) for node in self.nodes)

    def start(self) -> None:
        for node in self.nodes:
            node.start()
