"""What only shared storage has: URLs, downloads, outages and claims."""

import socket
import time
import traceback
from pathlib import Path

import pytest
from pyarrow import fs

from recservice.errors import InvalidInputError, UnavailableError
from recservice.graphs.snapshot import remote_locks, url
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.graphs.snapshot.url import Url, locate
from tests.graphs.snapshot.lookups import influencers, key
from tests.s3 import SECRET, new_bucket, s3_url, start_moto
from tests.support import build, eventually, flip_bit

FOLLOWS = [(f"user {n}", "star") for n in range(40)]


@pytest.fixture
def downloaded(monkeypatch):
    """Returns the numbers of the partitions that were fetched since it was last asked."""
    opened, open_ = [], Url.open
    monkeypatch.setattr(Url, "open", lambda file: opened.append(file.path) or open_(file))

    def take():
        numbers = [int(path.stem) for path in opened if path.suffix == ".part"]
        opened.clear()
        return numbers

    return take


def refusal(error_type, call):
    """The message, having checked that not even a traceback would show the secret."""
    with pytest.raises(error_type) as caught:
        call()
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


def test_a_url_is_shown_without_keys_or_options():
    location = f"s3://key:{SECRET}%2F@bucket/a%20b/?region=eu-west-1"
    assert str(SnapshotStore(location)) == "s3://bucket/a b"
    assert SECRET not in repr(locate(location))
    assert locate("backup:/a") == Path("backup:/a")


@pytest.mark.parametrize(
    ("location", "problem"),
    [
        (f"ftp://key:{SECRET}@host/a", "ftp:// is not a known kind"),
        (f"s3://key:12/{SECRET}@bucket/a", "write / as %2F"),
        (f"s3://key:{SECRET}#@bucket/a", "# as %23"),
        (f"s3://key:{SECRET}", "not of the form"),
        (f"s3://{SECRET}@bucket", "not of the form"),
        (Path(f"s3://key:{SECRET}@bucket/a"), "not of the form"),
        ("s3:///a", "not of the form"),
        (f"s3://bucket/a?secret_key={SECRET}", "s3://bucket/a has an unknown option"),
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(location, problem):
    assert problem in refusal(InvalidInputError, lambda: SnapshotStore(location))


def test_keys_and_endpoint_may_come_from_the_environment(s3, monkeypatch):
    build(s3, FOLLOWS, partitions=1)
    address = s3.partition("endpoint_override=")[2].partition("&")[0]
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", f"http://{address}")
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    connect = fs.S3FileSystem

    def connect_only_to_moto(**options):
        assert options["endpoint_override"] == f"http://{address}"
        return connect(**options)

    monkeypatch.setattr(fs, "S3FileSystem", connect_only_to_moto)
    monkeypatch.delattr(fs, "resolve_s3_region")
    assert SnapshotStore(str(locate(s3))).versions() == [1]


def test_a_node_downloads_only_its_partitions_and_only_once(s3, tmp_path, downloaded):
    build(s3, FOLLOWS, partitions=4)
    assert SnapshotStore(s3, tmp_path).open(1, [1, 3]).held == {1, 3}
    assert downloaded() == [1, 3]

    build(s3, [("someone", "else")], context="other")
    restarted = SnapshotStore(s3, tmp_path)
    restarted.open(1, [1, 2, 3])
    assert downloaded() == [2]
    restarted.open(2, [2])
    assert downloaded() == [2]  # Of the other context.


def test_a_damaged_download_is_replaced(s3, tmp_path, downloaded):
    build(s3, FOLLOWS, partitions=1)
    store = SnapshotStore(s3, tmp_path)
    store.open(1)
    flip_bit(*tmp_path.iterdir())
    for _ in range(2):
        assert influencers(store, "user 1") == [(key("star"), 1)]
    assert downloaded() == [0, 0]


def test_trimming_keeps_what_is_held_and_what_is_not_ours(s3, tmp_path, downloaded):
    build(s3, FOLLOWS, partitions=4)
    store = SnapshotStore(s3, tmp_path)
    snapshot = store.open(1).with_partitions([2])
    (tmp_path / "notes.txt").touch()
    (tmp_path / ".of-a-killed-node.download").touch()
    store.trim_cache(snapshot)
    assert len(list(tmp_path.iterdir())) == 2
    downloaded()
    store.open(1)
    assert downloaded() == [0, 1, 3]


def test_without_a_cache_nothing_is_left_on_disk(s3, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    build(s3, FOLLOWS, partitions=2)
    assert influencers(SnapshotStore(s3), "user 1") == [(key("star"), 1)]
    assert list(tmp_path.iterdir()) == []


def test_a_cache_that_cannot_be_written_is_named(s3, tmp_path):
    build(s3, FOLLOWS, partitions=1)
    (tmp_path / "file").touch()
    store = SnapshotStore(s3, tmp_path / "file")
    assert f"cannot be kept in {tmp_path}" in refusal(UnavailableError, lambda: store.open(1))


def test_builds_and_pruning_download_nothing(s3, downloaded):
    build(s3, FOLLOWS, partitions=2)
    assert build(s3, FOLLOWS, context="other", keep=1).pruned == [1]
    assert downloaded() == []


def test_an_outage_is_not_damage(tmp_path):
    with start_moto(tmp_path) as server:
        location = new_bucket(server.address)
        build(location, FOLLOWS, partitions=1)
        file = (locate(location) / "versions/00000001.json").open()
        absent = SnapshotStore(s3_url(server.address, "no-such-bucket"))
        assert "NO_SUCH_BUCKET" in refusal(UnavailableError, absent.versions)
    store = SnapshotStore(location)
    for call in (store.versions, lambda: store.open(1), file.read):
        assert "NETWORK_CONNECTION" in refusal(UnavailableError, call)


def test_a_refusal_is_not_an_empty_store(tmp_path, monkeypatch):
    monkeypatch.setenv("INITIAL_NO_AUTH_ACTION_COUNT", "0")  # So that moto checks keys.
    with start_moto(tmp_path) as server:
        store = SnapshotStore(s3_url(server.address, "bucket"))
        assert "INVALID_ACCESS_KEY_ID" in refusal(UnavailableError, store.versions)
        assert "ACCESS_DENIED" in refusal(UnavailableError, lambda: store.manifest(1))


def test_a_silent_server_is_given_up_on(monkeypatch):
    monkeypatch.setattr(url, "_SILENCE_S", 1)
    monkeypatch.setattr(url, "_ATTEMPTS", 1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        store = SnapshotStore(s3_url(f"127.0.0.1:{silent.getsockname()[1]}", "bucket"))
        assert "Timeout" in refusal(UnavailableError, store.versions)


def test_a_turn_that_is_renewed_outlasts_the_expiry(s3, monkeypatch):
    for name, seconds in {"RENEW_S": 0.1, "EXPIRY_S": 3, "WAIT_S": 5}.items():
        monkeypatch.setattr(remote_locks, name, seconds)
    with remote_locks.turn(locate(s3) / ".claims"):
        assert "Other writers" in refusal(UnavailableError, lambda: SnapshotStore(s3).prune(1))


def test_a_claim_that_lapsed_is_never_trusted_again(s3, monkeypatch):
    monkeypatch.setattr(remote_locks, "RENEW_S", 0.01)
    with remote_locks.turn(locate(s3)) as confirm:
        confirm()
        touched, touch, now = [], Url.touch, time.time
        monkeypatch.setattr(time, "time", lambda: now() + remote_locks.TRUST_S)
        monkeypatch.setattr(Url, "touch", lambda file: touched.append(touch(file)))
        eventually(lambda: len(touched) > 2)
        assert "another writer may have taken over" in refusal(UnavailableError, confirm)


def test_a_writer_whose_turn_lapsed_changes_nothing(s3, monkeypatch):
    store = SnapshotStore(s3)
    build(s3, FOLLOWS, partitions=1)
    build(s3, FOLLOWS)
    monkeypatch.setattr(remote_locks, "TRUST_S", 0)
    for change in (lambda: build(s3, FOLLOWS), lambda: store.prune(1), lambda: store.prune(2)):
        assert "another writer may have taken over" in refusal(UnavailableError, change)
    assert (store.versions(), len((locate(s3) / "components").entries())) == ([2, 1], 3)


def test_storage_with_real_folders_is_written_through_drafts(tmp_path, monkeypatch):
    system = fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem())
    monkeypatch.setattr(url, "_connect", lambda _: system)
    location = s3_url("127.0.0.1:1", "bucket")
    build(location, [("a", "old")], partitions=2)
    build(location, [("a", "new")], keep=1)
    assert influencers(SnapshotStore(tmp_path / "bucket/snapshots"), "a") == [(key("new"), 1)]
    files = sorted(path.name for path in tmp_path.rglob("*") if path.is_file())
    assert files == [".sealed", "00000.part", "00000002.json", "00001.part"]
