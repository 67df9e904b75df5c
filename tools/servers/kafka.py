"""Apache Kafka: a cluster of brokers that are also its controllers."""

import base64
import subprocess
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from tools.processes import Process, free_port, wait_until
from tools.servers.java import java, write_properties


class Kafka(ExitStack):
    """Returns once every broker has joined. Leaving it kills them all.

    `settings` override those of each broker. `listeners` adds ports beside the plain one, as a map
    from a listener's name to its security protocol. Broker `n` is `brokers[n]`.
    """

    def __init__(
        self,
        folder: Path,
        count: int = 1,
        settings: Mapping[str, object] | None = None,
        *,
        listeners: Mapping[str, str] | None = None,
        quick_start: bool = True,
    ) -> None:
        super().__init__()
        self._folder, self._quick_start = folder, quick_start
        self._cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self._protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self._ports = [{name: free_port() for name in self._protocols} for _ in range(count)]
        self._settings = settings or {}
        self.address = self.address_of("PLAINTEXT")
        with ExitStack() as started, ThreadPoolExecutor(count) as pool:
            # A broker listens only once most of the controllers are up, so all start together.
            launches = [pool.submit(self._launch, number) for number in range(count)]
            for launch in launches:
                if not launch.exception():
                    started.enter_context(launch.result())
            self.brokers = [launch.result() for launch in launches]
            self.admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0})
            self.wait_for_brokers(count)
            self.push(started.pop_all())
        self.callback(delattr, self, "admin")  # Or the client would try to reconnect for ever.

    def address_of(self, listener: str) -> str:
        return ",".join(f"127.0.0.1:{ports[listener]}" for ports in self._ports)

    def _launch(self, number: int) -> Process:
        config = self._folder / f"broker-{number}.properties"
        write_properties(config, {**self._properties(number), **self._settings})
        format_storage = ["kafka.tools.StorageTool", "format", f"--cluster-id={self._cluster_id}"]
        command = [*java("kafka", 256), *format_storage, "--config", str(config)]
        subprocess.run(command, check=True, capture_output=True)
        runtime = java("kafka", 512 if self._quick_start else 1024, quick_start=self._quick_start)
        port = self._ports[number]["PLAINTEXT"]
        return Process(port, config.with_suffix(".log"), *runtime, "kafka.Kafka", config)

    def _properties(self, number: int) -> dict[str, object]:
        urls = {name: f"{name}://127.0.0.1:{port}" for name, port in self._ports[number].items()}
        voters = (f"{n}@127.0.0.1:{ports['CONTROLLER']}" for n, ports in enumerate(self._ports))
        protocols = (f"{name}:{protocol}" for name, protocol in self._protocols.items())
        return {
            "node.id": number,
            "process.roles": "broker,controller",
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": ",".join(voters),
            "listeners": ",".join(urls.values()),
            "advertised.listeners": ",".join(urls[name] for name in urls if name != "CONTROLLER"),
            "listener.security.protocol.map": ",".join(protocols),
            "log.dirs": self._folder / f"broker-{number}",
            # The defaults for Kafka's own topics need three brokers, and make 100 partitions.
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": len(self._ports),
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": len(self._ports),
            "transaction.state.log.min.isr": 1,
            "log.cleaner.dedupe.buffer.size": 4 * 2**20,  # The default would take 128 MB.
        }

    def wait_for_brokers(self, count: int) -> None:
        """Until the cluster's metadata lists exactly so many live brokers."""

        def are_listed() -> bool:
            with suppress(KafkaException):
                return len(self.admin.list_topics(timeout=1).brokers) == count
            return False

        wait_until(are_listed)

    def wait_until_in_sync(self) -> None:
        """Until every replica of every partition has caught up with its leader."""

        def are_in_sync() -> bool:
            with suppress(KafkaException):
                topics = self.admin.list_topics(timeout=1).topics.values()
                partitions = [each for topic in topics for each in topic.partitions.values()]
                return all(p.leader >= 0 and len(p.isrs) == len(p.replicas) for p in partitions)
            return False

        wait_until(are_in_sync)

    def leaders(self, topic: str) -> Sequence[int]:
        """The broker that leads each partition, or -1."""
        partitions = self.admin.list_topics(topic, timeout=30).topics[topic].partitions
        return [partitions[number].leader for number in sorted(partitions)]
