"""Kafka Connect in standalone mode, running Debezium's connector for PostgreSQL."""

from collections.abc import Mapping
from pathlib import Path

from tools.processes import Process, free_port, wait_until
from tools.servers.java import java, write_properties
from tools.servers.postgres import DATABASE, USER, Postgres

_STREAMING = "Processing messages"
_FAILED = "Task is being killed", "Stopping due to error", "Failed to create connector"


def read_properties(path: Path) -> dict[str, str]:
    """Only plain `key=value` lines and comments are understood."""
    lines = (line for line in path.read_text().splitlines() if line and not line.startswith("#"))
    return dict(line.split("=", 1) for line in lines)


class Debezium(Process):
    """`start` returns once the connector has taken its snapshot, and is streaming changes.

    `connector` is the connector's settings. The database's address in them is replaced.
    """

    def __init__(
        self, folder: Path, kafka: str, postgres: Postgres, connector: Mapping[str, object]
    ) -> None:
        port = free_port()
        self.offsets = folder / "connect.offsets"
        worker = {
            "bootstrap.servers": kafka,
            "listeners": f"http://127.0.0.1:{port}",
            "key.converter": "org.apache.kafka.connect.json.JsonConverter",
            "value.converter": "org.apache.kafka.connect.json.JsonConverter",
            "offset.storage.file.filename": self.offsets,
            "offset.flush.interval.ms": 500,
            "plugin.discovery": "service_load",
        }
        database = {
            "database.hostname": "127.0.0.1",
            "database.port": postgres.port,
            "database.user": USER,
            "database.dbname": DATABASE,
        }
        super().__init__(
            port,
            folder / "connect.log",
            *java("debezium", 384),
            "org.apache.kafka.connect.cli.ConnectStandalone",
            write_properties(folder / "worker.properties", worker),
            write_properties(folder / "connector.properties", {**connector, **database}),
        )

    def start(self) -> None:
        self.log.write_text("")  # An earlier run's lines would be taken for this one's.
        super().start()

        def has_settled() -> bool:
            log = self.log.read_text()
            return self.child.poll() is not None or any(s in log for s in (_STREAMING, *_FAILED))

        try:
            wait_until(has_settled)
            if _STREAMING not in (log := self.log.read_text()):
                raise RuntimeError(f"Debezium did not start:\n{log[-6000:]}")
        except BaseException:
            self.kill()
            raise
