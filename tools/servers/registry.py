"""Apicurio Registry, which has the REST API of Confluent's schema registry."""

import json
import tarfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from recservice.storage.disk import locked
from tools.processes import Process, free_port, wait_until
from tools.servers.java import jars


class Registry(Process):
    """Returns once the registry answers. It keeps schemas in memory, so a restart loses them.

    with Registry(folder) as registry:
        header = registry.register("likes-value", schema)
        value = header + avro_body
    """

    def __init__(self, folder: Path) -> None:
        port = free_port()
        self.url = f"http://127.0.0.1:{port}/apis/ccompat/v6"
        quick_start = ["-Xmx384m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
        address = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
        command = ["java", *quick_start, *address, "-jar", _runner_jar()]
        super().__init__(port, folder / "registry.log", *command)

    def start(self) -> None:
        super().start()
        try:
            wait_until(self._answers)
        except BaseException:
            self.kill()
            raise

    def _answers(self) -> bool:
        with self.client() as client, suppress(SchemaRegistryError):
            client.get_subjects()
            return True
        return False

    def client(self) -> SchemaRegistryClient:
        return SchemaRegistryClient({"url": self.url, "timeout": 60})

    def register(self, subject: str, schema: Mapping[str, Any]) -> bytes:
        """Registers an Avro schema, and returns the header that goes before each of its records."""
        with self.client() as client:
            schema_id: int = client.register_schema(subject, Schema(json.dumps(schema), "AVRO"))
        return b"\0" + schema_id.to_bytes(4)


def _runner_jar() -> Path:
    folder = jars("registry")
    unpacked = folder / "unpacked"
    with locked(folder / "unpacking.lock", wait=True):
        if not unpacked.exists():
            with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
                archive.extractall(folder / "partial", filter="data")
            (folder / "partial").rename(unpacked)
    return next(unpacked.rglob("*-runner.jar"))
