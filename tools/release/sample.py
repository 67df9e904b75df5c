"""Write this release's sample: a little of all that it stores, made by its own commands."""

import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from typing import Any

from kazoo.client import KazooClient

from recservice import Client, Event
from tools.cluster import Cluster
from tools.processes import (
    RECSERVICE,
    Process,
    start_server,
    wait_until,
)
from tools.release.sample_answers import candidates_of, recorded_answers
from tools.release.sample_inputs import AS_OF, ERASED_ITEM, ERASED_USER, write_inputs
from tools.servers.kafka import Kafka
from tools.servers.zookeeper import start_zookeeper

SAMPLES = Path(__file__).parents[2] / "tests/release/samples"


def _run(folder: Path, command: str) -> None:
    subprocess.run([*RECSERVICE, *command.split()], cwd=folder, check=True)


def _build(folder: Path) -> None:
    for command in (
        f"build inputs/follows.csv --partitions 2 --as-of {AS_OF}",
        f"build inputs/blocks.csv --context blocks --excluding --as-of {AS_OF}",
        "derive circle-of-trust --limit 5",
        "derive real-graph inputs/interactions.csv",
        "derive communities --communities 2",
        "derive ranker",
        "derive who-to-follow --limit 5",
    ):
        _run(folder, command)


@contextmanager
def _serving(folder: Path, settings: str = "settings.toml") -> Iterator[tuple[Process, Client]]:
    """It ends in `kill -9`, unless it was stopped."""
    config = "--config", folder / "inputs" / settings
    with (
        start_server(folder / "snapshots", folder / "data", *config) as server,
        Client(server.address) as client,
    ):
        client.wait_until_ready(1800)
        yield server, client


def _tell(folder: Path, client: Client, *commands: str) -> None:
    for command in commands:
        _run(folder, f"{command} --server {client.address}")
    wait_until(lambda: not any(each.lag for each in client.list_standing_queries()))


def _lose_the_first_log(folder: Path) -> None:
    """That stores a gap. And the first events can then come only from their segments."""
    with _serving(folder) as (server, client):
        _tell(folder, client, "publish inputs/events-1.csv --wait")
        server.stop()
    for file in folder.glob("data/log.sqlite*"):
        file.unlink()


def _log_a_bad_record(folder: Path) -> None:
    """Publish refuses one. So the event is logged under a wider skew than it is next read with."""
    lenient = folder / "inputs/lenient.toml"
    usual = lenient.with_name("settings.toml").read_text()
    lenient.write_text(usual.replace("engagements]", 'engagements]\nmax_skew = "2d"'))
    with _serving(folder, lenient.name) as (_, client):
        tomorrow = datetime.now(UTC) + timedelta(days=1)
        client.publish([Event("heron", "from-the-future", "like", tomorrow)])
    lenient.unlink()


def _serve(folder: Path) -> dict[str, Any]:
    with _serving(folder) as (server, client):
        _tell(
            folder,
            client,
            "publish inputs/live-follows.csv --context follows --wait",
            "publish inputs/live-blocks.csv --context blocks --wait",
            f"erase --user {ERASED_USER} --item {ERASED_ITEM} --wait",
            "publish inputs/visits.csv --graph visits --wait",
            "standing add inputs/in-json.toml",
            "standing add inputs/in-protobuf.toml",
            "publish inputs/events-2.csv --wait",
        )
        _, cursor = candidates_of(client, "in-json")
        _tell(folder, client, "publish inputs/events-3.csv --wait")
        server.stop()
    with _serving(folder) as (_, client):  # It is killed, so these events are only in the log.
        file = folder / "data/coordination.json"
        _tell(folder, client, "publish inputs/events-4.csv --wait")
        seen = [each.events_seen for each in client.list_standing_queries()]
        wait_until(lambda: _seen(json.loads(file.read_text())["progress"]["0"]["value"]) == seen)
        return recorded_answers(client, cursor)


def _seen(progress: Any) -> list[int]:
    """Progress is saved a moment after it is reported."""
    return [events for _, events, _ in progress["queries"].values()]


def _znodes(folder: Path, scratch: Path) -> dict[str, str]:
    """What a cluster of one node keeps in ZooKeeper, once it has emitted some candidates."""
    with (
        Kafka(scratch) as broker,
        start_zookeeper(scratch) as zookeeper,
        Cluster(
            scratch, folder / "snapshots", broker.address, zookeeper.address, "", 30
        ) as cluster,
    ):
        cluster.add_node("--replicas", 1, "--zone", "north")
        with Client(cluster.add_proxy().address) as client:
            cluster.wait_until_settled(client)
            commands = "standing add inputs/in-json.toml", "publish inputs/events-1.csv --wait"
            _tell(folder, client, *commands)
            registration = client.get_standing_query("in-json")
        reader, root = KazooClient(zookeeper.address), f"/recservice/{cluster.name}"
        reader.start()

        def read() -> dict[str, str]:
            return {
                f"{part}/{name}": reader.get(f"{root}/{part}/{name}")[0].decode()
                for part in sorted(reader.get_children(root))
                for name in sorted(reader.get_children(f"{root}/{part}"))
            }

        def is_saved() -> bool:
            saved = (json.loads(text) for path, text in read().items() if "progress/" in path)
            return all(_seen(each) == [registration.events_seen] for each in saved)

        try:
            wait_until(is_saved)
            return read()
        finally:
            reader.stop()


def _shrink(folder: Path) -> None:
    """Fold in SQLite's journals, and drop the locks and the databases that hold nothing."""
    for path in folder.rglob("*.sqlite"):
        with closing(sqlite3.connect(path)) as database:
            is_empty = not any(line.startswith("INSERT") for line in database.iterdump())
        if is_empty:
            path.unlink()
    for path in [*folder.rglob(".*"), folder / "data.log"]:
        path.unlink()
    for path in sorted(folder.rglob("*"), reverse=True):
        if path.is_dir() and not any(path.iterdir()):
            path.rmdir()


def write_sample(target: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "sample")
        (folder / "inputs").mkdir(parents=True)
        write_inputs(folder / "inputs")
        _build(folder)
        _lose_the_first_log(folder)
        _log_a_bad_record(folder)
        for name, found in (
            ("answers", _serve(folder)),
            ("znodes", _znodes(folder, Path(scratch))),
        ):
            (folder / f"{name}.json").write_text(json.dumps(found, indent=1) + "\n")
        _shrink(folder)
        shutil.copytree(folder, target)


if __name__ == "__main__":
    if (sample := SAMPLES / version("recservice")).exists():
        sys.exit(f"{sample} exists, and a release's sample never changes. Raise the version first.")
    write_sample(sample)
