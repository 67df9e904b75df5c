"""Limits, overload and a full disk."""

import asyncio
import resource
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from recservice import (
    AsyncClient,
    Event,
    InvalidInputError,
    OverloadedError,
    UnavailableError,
    recommend_query,
)
from recservice.errors import DeadlineError
from recservice.server.admission import ConcurrencyLimit
from recservice.v1.queries_pb2 import RecommendResponse
from tests.matrices import clubs
from tests.support import build, eventually
from tools.benchmark.served.excess import excesses


@pytest.fixture(autouse=True)
def _snapshot(tmp_path):
    build(tmp_path / "snapshots", [("me", "a"), *clubs(3)], partitions=2)


def test_each_limit_is_refused_by_name_on_a_server_and_through_a_proxy(serve, cluster):
    for _, client in (serve(), cluster(nodes=2)):
        for method, request, message in excesses():
            with pytest.raises(InvalidInputError, match=message):
                client.call(method, request)
        [result] = client.batch([recommend_query("me", limit=10_001)])
        assert "over the limit of 10,000" in result.error.message
        client.recommend("me", limit=10_000, proof_limit=100, exclude=range(100_000))
        assert client.publish(Event("a" * 512, "b" * 512, "c" * 64) for _ in range(10_000))


def test_answers_to_a_batch_have_a_bound(serve):
    _, client = serve()
    client.publish((Event("a", f"{n:x>500}") for n in range(10_000)), wait=True)
    with pytest.raises(InvalidInputError, match="Bytes in a batch's answers"):
        client.batch([recommend_query("me", limit=10_000)] * 100)


def test_a_full_lane_refuses_its_own_kind_only_and_recovers(serve):
    server, client = serve(config="[in_flight]\nwalks = 2\nqueries = 2")
    client.publish([Event("a", "b")], wait=True)
    release = threading.Event()

    def never():
        release.wait()
        yield from ()

    def is_refused(ask):
        try:
            ask()
        except OverloadedError as error:
            return str(error)

    with grpc.insecure_channel(server.address) as channel:
        stall = channel.stream_unary("/recservice.v1.RecService/WhoToFollow")
        stalled = []

        def is_full():
            # One that comes while the query has a place is itself refused.
            stalled[:] = [each for each in stalled if not each.done()]
            stalled.extend([stall.future(never(), 60) for _ in range(2 - len(stalled))])
            return is_refused(lambda: client.recommend("me"))

        assert "in_flight.queries" in eventually(is_full)
        assert client.status().ready
        client.publish([Event("a", "c")], wait=True)
        stalled[0].cancel()
        release.set()
        eventually(lambda: stalled[1].done() and not is_refused(lambda: client.recommend("me")))

    def walk(_):
        return is_refused(lambda: client.recommend("me", algorithm="salsa", walks=20, length=10**5))

    with ThreadPoolExecutor(2) as pool:
        busy = threading.Event()
        walkers = [
            pool.submit(lambda: [walk(0) for _ in iter(busy.is_set, True)]) for _ in range(2)
        ]
        try:
            refused = eventually(
                lambda: (
                    "walks" in (said := is_refused(lambda: client.who_to_follow("me")) or "")
                    and said
                )
            )
            eventually(lambda: not is_refused(lambda: client.recommend("me")))
        finally:
            busy.set()
        assert "in_flight.walks" in refused
        assert all(each.result() for each in walkers)
    assert not is_refused(lambda: client.who_to_follow("me"))


def test_callers_that_never_send_a_request_are_dropped(serve_http):
    server, _, web = serve_http()
    release = threading.Event()

    def never():
        release.wait()
        yield from ()

    with (
        socket.create_connection(("127.0.0.1", web.base_url.port), 60) as idle,
        grpc.insecure_channel(server.address) as channel,
    ):
        stalled = channel.stream_unary("/grpc.health.v1.Health/Check").future(never(), 60)
        assert (stalled.code().name, idle.recv(1)) == ("CANCELLED", b"")
        release.set()


def test_a_burst_beyond_the_queue_is_refused_as_overload(serve):
    server, client = serve(config="max_pending_calls = 2")

    async def burst():
        async with AsyncClient(server.address) as other:
            await other.status()
            server.child.send_signal(signal.SIGSTOP)  # So that they all arrive at once.
            calls = [asyncio.create_task(other.recommend("me")) for _ in range(200)]
            await asyncio.sleep(0.5)
            server.child.send_signal(signal.SIGCONT)
            return await asyncio.gather(*calls, return_exceptions=True)

    outcomes = asyncio.run(burst())
    assert {type(each) for each in outcomes} == {RecommendResponse, OverloadedError}
    assert any("max_pending_calls" in str(each) for each in outcomes)
    assert client.status().ready


def test_turns_come_in_order_and_one_that_gives_up_leaves_no_hole():
    concurrency_limit, order, release = ConcurrencyLimit("walks", 9, 1), [], threading.Event()
    with ThreadPoolExecutor(4) as pool:
        pool.submit(concurrency_limit.run, lambda *_: release.wait(), b"", 1e18)
        eventually(lambda: concurrency_limit._running)
        with pytest.raises(DeadlineError):
            concurrency_limit.run(None, b"", time.monotonic() + 0.01)
        for number in range(3):
            pool.submit(concurrency_limit.run, lambda data, _: order.append(data), number, 1e18)
            eventually(lambda: len(concurrency_limit._waiting) > number)  # noqa: B023
        release.set()
    assert (order, concurrency_limit._running) == ([0, 1, 2], 0)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="it needs Linux")
def test_a_full_disk_refuses_writes_and_loses_nothing_acknowledged(serve):
    """No file may grow past a size, which makes writes fail as a full disk does."""
    server, client = serve()
    unlimited, acknowledged = resource.RLIM_INFINITY, 0

    def publish():
        return client.publish(
            (Event("a", f"{acknowledged + n:x>400}") for n in range(100)), wait=True
        )

    def fill():
        nonlocal acknowledged
        while acknowledged < 9000:
            acknowledged += publish()

    resource.prlimit(server.child.pid, resource.RLIMIT_FSIZE, (2**20, unlimited))
    with pytest.raises(UnavailableError, match="sqlite failed"):
        fill()
    assert 0 < acknowledged == len(client.recommend("me", limit=10_000).results)
    resource.prlimit(server.child.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    acknowledged += publish()
    server.kill()
    assert len(serve()[1].recommend("me", limit=10_000).results) == acknowledged
