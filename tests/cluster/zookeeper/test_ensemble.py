"""Three ZooKeeper servers, of which one fails at a time."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from recservice.cluster.coordinator import Change, Folder
from recservice.cluster.zookeeper.coordinator import ZooKeeperCoordinator
from recservice.errors import UnavailableError
from tests.support import eventually
from tools.servers.zookeeper import Ensemble


def despite_outage(call):
    def attempt():
        with suppress(UnavailableError):
            return call()

    return eventually(attempt)


def server_of(coordinator, ensemble):
    address = coordinator._session._sockets.server
    return next(server for server in ensemble.servers if server.address == address)


def call_while_tenure_lasts(coordinator):
    """Calls that keep coming, as on a busy proxy, stop kazoo from sending its own pings."""
    session_epoch = coordinator.session_epoch()
    with ThreadPoolExecutor(64) as callers:
        while session_epoch is not None and coordinator.session_epoch() == session_epoch:
            callers.submit(coordinator.read, Folder.MEMBERS)
            time.sleep(0.1)


def check_session_goes_on(coordinator, name):
    change = Change(Folder.QUERIES, name, {}, None)
    despite_outage(lambda: coordinator.commit(change) or name in coordinator.read(Folder.QUERIES))
    despite_outage(lambda: name in coordinator.watched(Folder.QUERIES))
    assert despite_outage(lambda: [coordinator.read(Folder.MEMBERS)])[0]["me"].mine
    eventually(lambda: coordinator.session_epoch() is not None)


def test_the_session_survives_a_frozen_follower_and_a_killed_leader(tmp_path):
    with (
        Ensemble(tmp_path, 3) as ensemble,
        closing(ZooKeeperCoordinator(ensemble.address, "main", 6)) as coordinator,
    ):
        despite_outage(lambda: coordinator.commit(Change(Folder.MEMBERS, "me", {}, None)))
        while (follower := server_of(coordinator, ensemble)).mode() == "leader":
            session_epoch = eventually(coordinator.session_epoch)
            coordinator._session._sockets.hang_up()
            eventually(lambda: coordinator.session_epoch() not in (None, session_epoch))  # noqa: B023
        despite_outage(lambda: coordinator.read(Folder.MEMBERS))
        follower.freeze()
        call_while_tenure_lasts(coordinator)
        check_session_goes_on(coordinator, "after the freeze")
        follower.thaw()
        eventually(follower.mode)
        next(server for server in ensemble.servers if server.mode() == "leader").kill()
        check_session_goes_on(coordinator, "after the kill")
