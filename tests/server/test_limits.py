"""Limits, overload and a full disk."""

import asyncio
import re
import resource
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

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
from recservice.limits import MAX_QUERY_BYTES
from recservice.node.node import running
from recservice.node.service import NodeService
from recservice.queries.table import QUERIES
from recservice.server.admission import ConcurrencyLimit, Permit
from recservice.server.turns import TurnQueue
from recservice.settings.schema import Settings
from recservice.v1.events_pb2 import PublishRequest
from recservice.v1.queries_pb2 import RecommendResponse
from tests.matrices import clubs
from tests.server.test_http import samples
from tests.support import build, eventually
from tools.benchmark.served.excess import excesses


@pytest.fixture(autouse=True)
def _snapshot(tmp_path):
    build(tmp_path / "snapshots", [("me", "a"), *clubs(3)], partitions=2)


@pytest.mark.usefixtures("grpc_server")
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


@pytest.mark.usefixtures("grpc_server")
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


@pytest.mark.usefixtures("grpc_server")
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


def burst(server, count):
    """The outcomes of calls that all arrive at once."""

    async def send():
        async with AsyncClient(server.address) as client:
            await client.status()
            server.child.send_signal(signal.SIGSTOP)
            calls = [asyncio.create_task(client.recommend("me")) for _ in range(count)]
            await asyncio.sleep(1)
            server.child.send_signal(signal.SIGCONT)
            return await asyncio.gather(*calls, return_exceptions=True)

    return asyncio.run(send())


@pytest.mark.usefixtures("grpc_server")
def test_a_burst_is_answered_up_to_the_limit_and_each_refusal_is_counted(serve_http):
    server, _, web = serve_http(config="max_pending_calls = 300")
    assert {type(each) for each in burst(server, 64)} == {RecommendResponse}
    refusals = [each for each in burst(server, 300) if not isinstance(each, RecommendResponse)]
    assert all("in_flight.queries" in str(each) for each in refusals)
    counted = samples(web)
    assert counted.get(
        ("recservice_call_errors_total", "RESOURCE_EXHAUSTED", "Recommend"), 0
    ) == len(refusals)
    assert counted["recservice_call_seconds_count", "Recommend"] == 364 - len(refusals) >= 128
    assert counted["recservice_in_flight", "queries"] == 0


def test_a_burst_beyond_grpcios_own_queue_is_refused_as_overload(serve):
    server, client = serve(config="max_pending_calls = 2")
    outcomes = burst(server, 200)
    assert {type(each) for each in outcomes} == {RecommendResponse, OverloadedError}
    assert any("max_pending_calls" in str(each) for each in outcomes)
    assert client.status().ready


def test_at_the_limit_the_query_that_has_waited_longest_is_refused():
    limit = ConcurrencyLimit("queries", 3)
    turns, served = TurnQueue(limit), []

    async def query(number):
        turns.make_room()
        with Permit(limit) as permit:
            await turns.join(permit)
            served.append(number)

    async def arrive_at_once():
        return await asyncio.gather(*map(query, range(5)), return_exceptions=True)

    refused = [isinstance(each, OverloadedError) for each in asyncio.run(arrive_at_once())]
    assert (refused, served, limit.in_flight) == ([True, True, False, False, False], [2, 3, 4], 0)


def test_turns_come_in_order_and_one_that_gives_up_leaves_no_hole():
    limit, order, release = ConcurrencyLimit("walks", 9, 1), [], threading.Event()

    def run(work, *args, deadline=1e18):
        with limit.turn_to_run(deadline):
            work(*args)

    with ThreadPoolExecutor(4) as pool:
        pool.submit(run, release.wait)
        eventually(lambda: limit._running)
        with pytest.raises(DeadlineError):
            run(None, deadline=time.monotonic() + 0.01)
        for number in range(3):
            pool.submit(run, order.append, number)
            eventually(lambda: len(limit._waiting) > number)  # noqa: B023
        release.set()
    assert (order, limit._running) == ([0, 1, 2], 0)


def test_only_cheap_queries_run_on_the_event_loop(tmp_path):
    follows = [("me", "a"), ("fan of bots", "bot"), *(("fan", str(n)) for n in range(3000))]
    build(tmp_path / "snapshots", follows)
    settings = Settings(snapshots=tmp_path / "snapshots", data=tmp_path / "data")
    with running(settings) as node:
        service = NodeService(node)
        events = [
            {"user": user, "item": str(n)}
            for user, last in (("bot", 60_000), ("a", 3), ("7", 3))
            for n in range(last)
        ]
        service.calls["Publish"](PublishRequest(events=events, wait=True).SerializeToString(), 1e18)

        def is_on_loop(method="Recommend", **fields):
            query = QUERIES[method]
            data = (request := query.request(**fields)).SerializeToString()
            answer = asyncio.run(service.answer_on_loop(query, request, data, 1e18))
            on_thread = query.response.FromString(service.calls[method](data, 1e18))
            assert answer is None or query.response.FromString(answer).results == on_thread.results
            return answer is not None

        for shape in ({}, {"order": "ORDER_NEWEST"}, {"method": "SocialProof", "items": ["1"]}):
            assert is_on_loop(user="me", **shape)
            assert not is_on_loop(user="fan", **shape)
            assert is_on_loop(user="fan", influencers={"7": 1}, **shape)
            assert not is_on_loop(user="fan of bots", **shape)
            assert not is_on_loop(user="me", proof_limit=1000, **shape)
        assert not is_on_loop(user="bot")  # It has seen too much.
        assert is_on_loop(user="bot", include_seen=True)
        assert not is_on_loop(user="me", out_of_network=True)
        assert not is_on_loop(user="me", algorithm="ALGORITHM_SALSA")
        assert [is_on_loop(user="me", fallback=True) for _ in range(2)] == [False, True]


@pytest.mark.skipif(not Path("/proc").exists(), reason="it needs Linux")
def test_small_requests_cannot_take_much_memory(serve_http):
    server, client, web = serve_http()

    def peak_mb():
        status = Path(f"/proc/{server.child.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) / 1000

    client.publish([Event(user, "x") for user in range(100)], wait=True)
    before, empty = peak_mb(), b"\x0a\x00" * (MAX_QUERY_BYTES // 2)
    for method in ("Batch", "Backtest"):
        with pytest.raises(InvalidInputError, match="over the limit"):
            client.call(method, empty)
    batch = b'{"queries":[' + b"{}," * (MAX_QUERY_BYTES // 3 - 10) + b"{}]}"
    assert "Objects in" in web.post("/v1/Batch", content=batch).json()["message"]
    assert peak_mb() < before + 60
    asked = {
        "items": ["x"] * 10_000,
        "influencers": dict.fromkeys(range(100), 1),
        "proof_limit": 100,
    }
    assert web.post("/v1/SocialProof", json=asked).text.count('"user"') == 10**6
    assert peak_mb() < before + 300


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
