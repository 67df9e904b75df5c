"""Apache ZooKeeper: one server, or an ensemble."""

import socket
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from tools.processes import Process, free_port
from tools.servers.java import java, write_properties


class ZooKeeperServer(Process):
    def mode(self) -> str:
        """`standalone`, `leader` or `follower`. It is empty while the server is not serving."""
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 2) as probe:
            probe.sendall(b"srvr")
            return probe.makefile().read().partition("Mode: ")[2].partition("\n")[0]
        return ""

    def _listening(self) -> bool:
        """A server accepts connections before it serves, and may never answer those."""
        return bool(self.mode())


def start_zookeeper(
    folder: Path, settings: Mapping[str, object] | None = None, java_flags: Sequence[str] = ()
) -> ZooKeeperServer:
    port = free_port()
    properties = {
        "tickTime": 100,
        "maxSessionTimeout": 60_000,
        "dataDir": folder / "zookeeper",
        "clientPort": port,
        "clientPortAddress": "127.0.0.1",
        "admin.enableServer": "false",
        **(settings or {}),
    }
    config = write_properties(folder / "zoo.cfg", properties)
    main = "org.apache.zookeeper.server.quorum.QuorumPeerMain"
    command = [*java("kafka", 128), *java_flags, main, config]
    return ZooKeeperServer(port, folder / "zookeeper.log", *command)


class Ensemble(ExitStack):
    """Several ZooKeeper servers that elect a leader. Leaving it kills them all."""

    def __init__(self, folder: Path, count: int) -> None:
        super().__init__()
        self._folder = folder
        peers = {f"server.{n}": f"127.0.0.1:{free_port()}:{free_port()}" for n in range(count)}
        # The limits are in ticks: 10 s to join the leader, and 2 s to notice that it is silent.
        self._settings = {**peers, "initLimit": 100, "syncLimit": 20}
        with ThreadPoolExecutor(count) as pool:  # No server serves until most of them are up.
            self.servers = list(pool.map(self._launch, range(count)))
        self.address = ",".join(server.address for server in self.servers)

    def _launch(self, number: int) -> ZooKeeperServer:
        folder = self._folder / f"zookeeper-{number}"
        (folder / "zookeeper").mkdir(parents=True)
        (folder / "zookeeper" / "myid").write_text(str(number))
        return self.enter_context(start_zookeeper(folder, self._settings))
