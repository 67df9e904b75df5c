"""Restarts while the bucket is away, and pending versions that come to nothing."""

import errno
import sys
from pathlib import Path

import pytest

from recservice import Client, Event, InvalidInputError
from recservice.graphs.snapshot import downloads
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.node.ingest.follows import NOT_NEEDED
from recservice.node.node import running
from recservice.settings.schema import Settings
from tests.s3 import SECRET
from tests.support import build, eventually, flip_bit


def items(client):
    return [result.item for result in client.recommend("me").results]


def is_mapped(prefix):
    return str(prefix) in Path("/proc/self/maps").read_text()


def problems(client):
    return " ".join(client.status().problems)


def test_a_restart_serves_the_cached_version_until_the_bucket_returns(serve, s3, s3_line, tmp_path):
    build(s3, [("me", "a")], partitions=2)
    server, client = serve("--snapshots", s3_line.url)
    client.publish([Event(each, f"by {each}") for each in "abc"], wait=True)
    build(s3, [("me", "b")])
    eventually(lambda: items(client) == ["by b"])
    server.kill()
    build(s3, [("me", "c")])
    s3_line.is_down = True
    server.start()
    assert client.wait_until_ready().snapshot.version == 2
    assert items(client) == ["by b"]
    assert "is unavailable" in problems(client)
    assert SECRET not in (tmp_path / "data/snapshot-cache/served.json").read_text()

    s3_line.is_down = False
    eventually(lambda: items(client) == ["by c"] and not problems(client))


@pytest.mark.parametrize(
    ("file", "problem"), [("*.part", "are not cached"), ("served.json", "served.json is damaged")]
)
def test_a_damaged_cache_waits_for_the_bucket(serve, s3, s3_line, tmp_path, file, problem):
    build(s3, [("me", "a")], partitions=2)
    server, _ = serve("--snapshots", s3_line.url)
    server.kill()
    flip_bit(next(tmp_path.glob(f"data/snapshot-cache/{file}")))
    s3_line.is_down = True
    server.start()
    with Client(server.address) as client:
        eventually(lambda: problem in problems(client))
        assert not client.status().ready
        s3_line.is_down = False
        client.wait_until_ready()
        eventually(lambda: not problems(client))


def test_the_cache_stands_in_only_for_its_own_store(s3, s3_line, tmp_path, monkeypatch):
    build(s3, [("me", "a")], partitions=1)
    manifest = SnapshotStore(s3).manifest(1)
    SnapshotStore(s3, tmp_path).record_served(manifest)
    assert SnapshotStore(s3.replace(SECRET, "rotated"), tmp_path).last_served() == manifest
    for other in (s3.replace("/snapshots", "/other"), s3.replace("@test-", "@b-"), s3_line.url):
        assert SnapshotStore(other, tmp_path).last_served() is None
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", f"http://{s3_line.address}")
    assert SnapshotStore(s3.partition("?")[0], tmp_path).last_served() is None


def test_a_full_disk_leaves_no_record_of_an_older_version(s3, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    for _ in range(2):
        build(s3, [("me", "a")], partitions=1)
    store = SnapshotStore(s3, tmp_path)
    store.record_served(store.manifest(1))
    monkeypatch.setattr(downloads, "write_document", fail)
    store.record_served(store.manifest(2))
    assert store.last_served() is None


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
@pytest.mark.parametrize("fate", ["pruned", "damaged", "refused by the network"])
def test_a_pending_version_that_comes_to_nothing_is_let_go(tmp_path, monkeypatch, fate):
    snapshots = tmp_path / "snapshots"
    build(snapshots, [("me", "a")], partitions=1)
    with running(Settings(snapshots=snapshots, data=tmp_path / "data")) as node:
        network = node.live_network
        monkeypatch.setattr(node.item_vectors, "prepare", lambda _: False)  # So it stays pending.
        build(snapshots, [("me", "b")], context="other")
        eventually(lambda: node._snapshots._pending is not None)
        assert is_mapped(snapshots / "components/other-")
        follows = network._ingesters["other"]
        assert follows._wanted != NOT_NEEDED

        def refuse(_):
            raise InvalidInputError("It would lift blocks.")

        if fate == "pruned":
            (snapshots / "versions/00000002.json").unlink()
        elif fate == "damaged":
            flip_bit(snapshots / "versions/00000002.json")
        else:
            monkeypatch.setattr(network, "prepare", refuse)
        eventually(lambda: not is_mapped(snapshots / "components/other-"))
        assert follows._wanted == NOT_NEEDED
        assert node.status().snapshot.version == 1
        if fate != "pruned":
            eventually(lambda: "snapshot version 2: Refused" in str(node.status().problems))
