"""What a store promises, in a folder and on S3 alike."""

import json
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from recservice.errors import DamagedFileError, InvalidInputError, NotFoundError
from recservice.graphs.snapshot import remote_locks
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.offline.build.context import BuildOptions, build_context
from tests.graphs.snapshot.lookups import influencers, key
from tests.s3 import SECRET
from tests.support import build, eventually, follows_batch, run


def test_a_build_replaces_one_context_and_carries_the_rest_forward(location, stored):
    store = SnapshotStore(location)
    assert (store.versions(), store.exists()) == ([], store.is_remote)
    build(location, [("a", "old")], partitions=3)
    build(location, [("a", "friend")], context="friends")
    manifest = build(location, [("a", "new")], keep=1).manifest
    assert (store.versions(), manifest.partitions, store.exists()) == ([3], 3, True)
    assert {c.name: c.built_in for c in manifest.contexts} == {"friends": 2, "follows": 3}
    assert influencers(store, "a", "friends") == [(key("friend"), 1)]
    assert influencers(store, "a") == [(key("new"), 1)]
    assert stored.names("components") == sorted(c.folder for c in manifest.components)
    with pytest.raises(InvalidInputError, match="has 3 partitions, not 4, and also holds friends"):
        build(location, [("a", "b")], partitions=4)


def test_writers_at_once_lose_none_of_each_others_work(location):
    store, all_started = SnapshotStore(location), Barrier(4)

    def write(name):
        def follows():
            store.prune(1)
            yield follows_batch([("a", name)])

        options = BuildOptions(context=name, partitions=1, keep=1)
        build_context(follows(), store, options, progress=lambda _: all_started.wait(120))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, "wxyz"))
    assert store.versions() == [4]
    assert [influencers(store, "a", name) for name in "wxyz"] == [[(key(n), 1)] for n in "wxyz"]


def test_rollback_makes_a_new_version_but_only_of_a_sound_one(location, stored):
    store = SnapshotStore(location)
    build(location, [("a", "first")], partitions=4)
    second = build(location, [("a", "second")]).component
    assert store.roll_back(1).version == 3
    stored.flip_bit(f"components/{second.folder}/00003.part")
    with pytest.raises(DamagedFileError, match=r"00003\.part is damaged"):
        store.roll_back(2)
    assert store.prune(1) == [2, 1]
    assert influencers(store, "a") == [(key("first"), 1)]
    with pytest.raises(NotFoundError, match=r"has no version 1\. It has: 3"):
        store.roll_back(1)


@pytest.mark.parametrize("harm", ["flip_bit", "delete"])
def test_damage_that_is_carried_forward_is_told_and_costs_no_sound_version(location, stored, harm):
    store = SnapshotStore(location)
    build(location, [("a", "first")], partitions=4)
    file = f"components/{build(location, [('a', 'second')]).component.folder}/00003.part"
    time.sleep(store.is_remote)  # S3 dates files to the second.
    getattr(stored, harm)(file)
    with pytest.raises(DamagedFileError, match=re.escape(f"{store}/{file} ")):
        store.open(2)
    assert store.open(2, [0, 1]).held == {0, 1}
    with pytest.raises(DamagedFileError, match="other is built, but servers will refuse version 3"):
        build(location, [("a", "b")], context="other")
    assert store.prune(1) == [2]
    build(location, [("a", "mended")], keep=1)
    assert (store.versions(), influencers(store, "a", "other")) == ([4], [(key("b"), 1)])


def test_nothing_is_removed_while_a_manifest_cannot_be_read(location, stored):
    store = SnapshotStore(location)
    build(location, [("a", "first")], partitions=1)
    build(location, [("a", "second")])
    stored.write("versions/00000002.json", b"{")
    with pytest.raises(DamagedFileError, match=re.escape(f"{store}/versions/00000002.json is")):
        store.open(2)
    assert (store.prune(1), store.latest().version) == ([], 1)
    assert len(stored.names("components")) == 2


def test_pruning_spares_what_is_being_written_and_what_is_not_ours(location, stored):
    store = SnapshotStore(location)
    stored.write("components/notes/mine.txt", b"")
    with store.new_component("follows") as new, new.scratch() as scratch:
        (scratch / "00000.part").write_bytes(b"half")
        new.move_in(scratch / "00000.part")
        store.prune(1)
        assert stored.read(f"components/{new.folder}/00000.part") == b"half"
    store.prune(1)
    assert stored.names("components") == ["notes"]


def test_attempts_at_one_file_do_not_disturb_each_other(location, stored):
    """As when Spark runs a task twice at once."""
    data, all_written = bytes(range(256)) * 4096, Barrier(3)

    def attempt(new):
        with new.scratch() as scratch:
            with (scratch / "00000.part").open("xb") as file:
                file.write(data)
            all_written.wait(60)
            new.move_in(scratch / "00000.part")

    with SnapshotStore(location).new_component("follows") as new, ThreadPoolExecutor(3) as pool:
        list(pool.map(attempt, [new] * 3))
        folder = f"components/{new.folder}"
        assert set(stored.names(folder)) - {".writer"} == {"00000.part"}
        assert stored.read(f"{folder}/00000.part") == data


def test_a_build_that_lost_a_file_adds_no_version(location, stored, monkeypatch):
    add = SnapshotStore.add

    def add_after_a_loss(store, component, note):
        stored.delete(f"components/{component.folder}/00001.part")
        return add(store, component, note)

    monkeypatch.setattr(SnapshotStore, "add", add_after_a_loss)
    with pytest.raises(DamagedFileError, match="no version was added"):
        build(location, [("a", "b")], partitions=2)
    assert (stored.names("versions"), stored.names("components")) == ([], [])


KILLED_BEFORE_THE_MANIFEST = """
import os, signal, sys
from recservice.graphs.snapshot.manifest import Manifest
from tests.support import build

Manifest.encode = lambda _: os.kill(os.getpid(), signal.SIGKILL)
build(sys.argv[1], [("a", "lost")])
"""


def test_a_build_killed_in_its_turn_leaves_the_last_version_and_stops_nobody(
    location, stored, monkeypatch, pytestconfig
):
    store = SnapshotStore(location)
    build(location, [("a", "good")], partitions=2)
    command = [sys.executable, "-c", KILLED_BEFORE_THE_MANIFEST, location]
    assert subprocess.call(command, cwd=pytestconfig.rootpath, timeout=300) == -signal.SIGKILL
    assert (store.versions(), influencers(store, "a")) == ([1], [(key("good"), 1)])
    assert len(stored.names("components")) == 2

    monkeypatch.setattr(remote_locks, "EXPIRY_S", 1)
    eventually(lambda: store.prune(1) == [] and len(stored.names("components")) == 1)
    assert stored.names(".claims") == []
    assert build(location, [("a", "next")]).manifest.version == 2


def test_the_commands(location, tmp_path):
    (tmp_path / "f.csv").write_text("a,b\n")
    printed = run("build", tmp_path / "f.csv", "--out", location, "--partitions", 2)
    assert f"Version 1 is in {SnapshotStore(location)}." in printed
    assert SECRET not in printed
    build(location, [("a", "b"), ("a", "c")])
    assert "Version 3 is a rollback to 1" in run(
        "snapshots", "rollback", 1, "--snapshots", location
    )
    assert "Pruned 1 version" in run("snapshots", "prune", "--keep", 2, "--snapshots", location)
    listed = json.loads(run("snapshots", "list", "--json", "--snapshots", location))
    edges = {each["version"]: each["components"][0]["counts"]["edges"] for each in listed}
    assert edges == {3: 1, 2: 2}
