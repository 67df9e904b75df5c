"""One contract for both coordinators, and what only ZooKeeper can do or suffer."""

import time
import uuid
from contextlib import ExitStack, closing, suppress

import pytest
from kazoo.client import KazooClient

from recservice.cluster.coordinator import Change, Entry, Folder
from recservice.cluster.leases import Leases, WantedLeases
from recservice.cluster.local import LocalCoordinator
from recservice.cluster.progress import LogPosition, QueryProgress, progress_of
from recservice.cluster.standing_registry import StandingRegistry
from recservice.cluster.zookeeper.coordinator import ZooKeeperCoordinator
from recservice.errors import DamagedFileError, InvalidInputError, UnavailableError
from recservice.v1.standing_pb2 import StandingQuery
from tests.support import eventually
from tools.relay import Relay


@pytest.fixture
def connect(zookeeper):
    name = uuid.uuid4().hex
    with ExitStack() as opened:

        def connect(servers=zookeeper, cluster=name, timeout_s=20):
            coordinator = ZooKeeperCoordinator(servers, cluster, timeout_s)
            opened.enter_context(closing(coordinator))
            despite_outage(lambda: coordinator.read(Folder.CLUSTER) or coordinator.session_epoch())
            return coordinator

        yield connect


@pytest.fixture(params=["local", "zookeeper"])
def start(request, tmp_path):
    if request.param == "zookeeper":
        return request.getfixturevalue("connect")
    return lambda: LocalCoordinator(tmp_path / "coordination.json")


def put(name, value, version=None, folder=Folder.QUERIES):
    return Change(folder, name, None if value is None else {"v": value}, version)


def despite_outage(call):
    def attempt():
        with suppress(UnavailableError):
            return call()

    return eventually(attempt)


def test_a_commit_is_all_or_nothing_and_checks_versions(start):
    coordinator = start()
    assert coordinator.commit(put("a", 1), put("b", "é"))
    assert coordinator.commit(put("a", 2, 0))
    for stale in (
        put("a", 3),
        put("a", 3, 0),
        put("a", None, 0),
        put("c", 3, 0),
        put("c", None, 0),
    ):
        assert not coordinator.commit(put("b", "lost", 0), stale, put("d", "lost"))
    assert coordinator.read(Folder.QUERIES) == {"a": Entry({"v": 2}, 1), "b": Entry({"v": "é"}, 0)}
    assert coordinator.commit(put("a", None, 1))
    assert coordinator.read(Folder.QUERIES, ["a", "b"]).keys() == {"b"}


def test_only_ephemeral_entries_go_with_the_process(start):
    coordinator = start()
    coordinator.commit(put("a", 1), put("0", 1, folder=Folder.LEASES))
    coordinator.commit(put("a", 2, 0))
    assert coordinator.read(Folder.LEASES)["0"].mine
    coordinator.close()
    coordinator = start()
    assert coordinator.read(Folder.QUERIES) == {"a": Entry({"v": 2}, 1)}
    assert not coordinator.read(Folder.LEASES)


def test_a_watcher_sees_its_own_changes_at_once_and_is_woken(start):
    coordinator = start()
    assert not coordinator.watched(Folder.QUERIES)
    for change, shown in ((put("a", 1), [1]), (put("a", 2, 0), [2]), (put("a", None, 1), [])):
        coordinator.commit(change)
        started = time.monotonic()
        coordinator.wait(60)
        assert time.monotonic() < started + 59
        assert [e.value["v"] for e in coordinator.watched(Folder.QUERIES).values()] == shown


def registered(coordinator):
    registry = StandingRegistry(coordinator)
    registry.put(StandingQuery(name="q"), {}, 0, None)
    return registry.get("q").id


def at(id_, offset):
    return {id_: QueryProgress({"g": LogPosition("log", "", {0: offset}, {0: 1})}, offset, 0)}


def saved(coordinator):
    return progress_of(coordinator.read(Folder.PROGRESS)["0"].value)


def test_a_lease_is_not_given_up_in_mid_batch_and_passes_its_progress_on(start):
    coordinator = start()
    leases, id_ = Leases(coordinator), registered(coordinator)
    leases.keep(WantedLeases("me", [0]), 60)
    with leases.borrowed() as [lease]:
        leases.keep(WantedLeases("me"), 60)
        assert lease.is_valid()
        lease.progress = at(id_, 5) | at("removed since", 5)
    with leases.borrowed() as borrowed:
        assert not borrowed
    leases.keep(WantedLeases("me"), 60)
    assert not lease.is_valid()
    assert not coordinator.read(Folder.LEASES)
    leases.keep(WantedLeases("me", [0]), 60)
    assert leases.held[0].progress == at(id_, 5)
    with leases.borrowed() as [lease]:
        leases.keep(WantedLeases("me"), 0)
        assert not lease.is_valid()


def test_a_holder_that_is_cut_off_stops_before_another_starts_and_is_fenced(connect, zookeeper):
    with closing(Relay(zookeeper)) as line:
        one, other = connect(line.address, timeout_s=2), connect()
        old, new, id_ = Leases(one), Leases(other), registered(one)
        old.keep(WantedLeases("old", [0]), 0)
        lease = old.held[0]
        lease.progress = at(id_, 1)
        old.save()
        new.keep(WantedLeases("new", [0]), 0)
        assert not new.held

        line.cut()
        eventually(lambda: new.keep(WantedLeases("new", [0]), 0) or new.held)
        assert not lease.is_valid()
        assert new.held[0].progress == at(id_, 1)
        lease.progress = at(id_, 99)
        line.mend()
        eventually(lambda: one.session_epoch() is not None)
        despite_outage(lambda: old.keep(WantedLeases("old", [0]), 0) or True)
        assert (old.held, saved(other)) == ({}, at(id_, 1))
        new.held[0].progress = at(id_, 2)
        new.save()
        assert saved(other) == at(id_, 2)


def test_watches_and_entries_outlive_a_restart_but_tenure_does_not(connect, own_zookeeper, request):
    line = Relay(own_zookeeper.address)
    request.addfinalizer(line.close)
    # A busy machine takes seconds to start the server, and the sessions must outlast that.
    one, other = (connect(line.address, timeout_s=15) for _ in range(2))
    one.commit(put("a", 1), put("me", 1, folder=Folder.MEMBERS))
    assert not other.watched(Folder.MEMBERS)["me"].mine
    assert other.watched(Folder.QUERIES)
    session_epoch = one.session_epoch()
    own_zookeeper.stop()
    eventually(lambda: one.session_epoch() is None)
    with pytest.raises(UnavailableError, match=line.address):
        one.read(Folder.QUERIES)
    line.cut()  # A server that is starting may accept a client, and not answer until it expires.
    own_zookeeper.start()
    line.mend()
    eventually(lambda: one.session_epoch() not in (None, session_epoch))
    assert one.read(Folder.MEMBERS)["me"].mine
    for version in range(3):
        assert one.commit(put("a", version, version))
        despite_outage(lambda: other.watched(Folder.QUERIES)["a"].version > version)  # noqa: B023


def test_clusters_are_apart_and_bad_values_are_named(connect, zookeeper):
    name = uuid.uuid4().hex
    one, other = connect(), connect(cluster=name)
    one.commit(put("a", 1))
    assert not other.read(Folder.QUERIES)
    with pytest.raises(InvalidInputError, match=r"queries/big would take 2,0.*ZooKeeper holds"):
        one.commit(put("big", "x" * 2_000_000))
    with closing(KazooClient(zookeeper)) as client:
        client.start()
        client.create(f"/recservice/{name}/members/x", b"junk")
        client.create(f"/recservice/{name}/queries/x", b'{"format_version": 99}')
        client.stop()
    with pytest.raises(DamagedFileError, match="members/x was not written by RecService"):
        other.read(Folder.MEMBERS)
    with pytest.raises(DamagedFileError, match="format version 99"):
        other.read(Folder.QUERIES)
    with pytest.raises(InvalidInputError, match="zookeeper: 'host:port'"):
        ZooKeeperCoordinator("host:port", name, 2)
