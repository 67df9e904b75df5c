"""Both gRPC servers through grpcio's client. tests/interop runs the suite with other clients."""

import os
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack
from pathlib import Path

import grpc
import pytest
import trustme
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from recservice import Client, DeadlineError, Event, UnavailableError
from tests.server.grpc_suite import API, HEALTH, REFLECTION, Outcome, Suite
from tests.server.test_reloading import issue, kept_busy, reload, tls_table
from tests.support import build, eventually, own_topics
from tools.processes import RECSERVICE, free_port, start_server

on_both = pytest.mark.usefixtures("grpc_server")


@pytest.fixture(autouse=True)
def snapshots(tmp_path):
    build(tmp_path / "snapshots", [("me", "a")], partitions=2)
    return tmp_path / "snapshots"


def call_by_grpcio(address, path, request, timeout_ms=60_000, cancel_after=None, **given):
    options = [("grpc.use_local_subchannel_pool", 1), ("grpc.http2.max_pings_without_data", 0)]
    options += (
        [("grpc.keepalive_time_ms", given["keepalive_ms"])] if "keepalive_ms" in given else []
    )
    pems = [given[name].read_bytes() if name in given else None for name in ("ca", "key", "cert")]
    with (
        grpc.secure_channel(address, grpc.ssl_channel_credentials(*pems), options)
        if "ca" in given
        else grpc.insecure_channel(address, options)
    ) as channel:
        stream = channel.unary_stream(path)(
            request.SerializeToString(),
            timeout_ms / 1000,
            [("authorization", f"Bearer {given['token']}")] if "token" in given else None,
            compression=grpc.Compression.Gzip if "gzip" in given else None,
        )
        responses = []
        try:
            for response in stream:
                responses.append(response)
                if len(responses) == cancel_after:
                    stream.cancel()
        except grpc.RpcError as error:
            return Outcome(error.code().name, error.details(), responses)
        return Outcome("OK", "", responses)


class TestGrpcio(Suite):
    keepalive_ms = 200

    @pytest.fixture
    def call(self):
        return call_by_grpcio

    @pytest.fixture(autouse=True)
    def _snapshot(self):
        """This module's own fixture builds it."""


def until(event):
    """A stream of requests that sends nothing."""
    event.wait()
    yield from ()


def resident_mb(server):
    pages = int(Path(f"/proc/{server.child.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


@on_both
def test_a_stop_tells_watchers_and_subscribers_and_ends_their_streams(serve):
    server, client = serve()
    client.add_standing_query({"name": "q", "trigger": {}})
    next(subscription := client.subscribe("q"))
    with grpc.insecure_channel(server.address) as channel:
        watch = channel.unary_stream(HEALTH + "Watch", None, HealthCheckResponse.FromString)(b"")
        assert next(watch).status == HealthCheckResponse.SERVING
        assert server.stop() == 0
        assert next(watch).status == HealthCheckResponse.NOT_SERVING
        assert (watch.code().name, watch.details()) == ("UNAVAILABLE", "The server is stopping.")
    with pytest.raises(UnavailableError, match="Go on from the last cursor"):
        next(subscription)
    assert "Traceback" not in server.log.read_text()


@on_both
@pytest.mark.skipif(not Path("/proc").exists(), reason="it needs Linux")
def test_watching_unknown_names_keeps_nothing(serve):
    server, _ = serve()
    with grpc.insecure_channel(server.address) as channel:

        def watch(numbers):
            requests = (HealthCheckRequest(service=f"{n:x>1000000}") for n in numbers)
            for request in requests:
                stream = channel.unary_stream(HEALTH + "Watch")(request.SerializeToString())
                next(stream)
                stream.cancel()
            return resident_mb(server)

        before = watch(range(20))
        assert watch(range(20, 170)) < before + 50


@on_both
def test_idle_reflection_streams_end_and_keep_no_one_out(serve_http):
    server, client, web = serve_http(config="max_pending_calls = 100")
    release = threading.Event()
    with grpc.insecure_channel(server.address) as channel:
        idle = [channel.stream_stream(REFLECTION)(until(release), 60) for _ in range(40)]
        eventually(lambda: sum(each.done() for each in idle) >= 8)
        assert (client.status().ready, web.get("/metrics").status_code) == (True, 200)
        assert {each.code().name for each in idle} == {"RESOURCE_EXHAUSTED", "CANCELLED"}
        release.set()


@on_both
def test_a_token_is_checked_before_the_request_is_read(serve, monkeypatch):
    monkeypatch.setenv("RECSERVICE_ADMIN_TOKEN", "secret")
    server, _ = serve(ready=False)
    release = threading.Event()
    with grpc.insecure_channel(server.address) as channel:
        call = channel.stream_unary(API + "Publish").future(until(release), 20, wait_for_ready=True)
        assert call.code().name == "UNAUTHENTICATED"
        release.set()


@on_both
def test_idle_connections_leave_the_server_its_own_descriptors(snapshots, tmp_path):
    limited = "sh", "-c", 'ulimit -n 256 && exec "$@"', "sh", *RECSERVICE
    port = free_port()
    flags = "--http", f"127.0.0.1:{port}"
    with (
        start_server(snapshots, tmp_path / "data", *flags, program=limited) as server,
        Client(server.address) as client,
    ):
        client.wait_until_ready()
        with ExitStack() as idle:
            for each in [server.port, port] * 300:
                idle.enter_context(socket.create_connection(("127.0.0.1", each)))
            client.add_standing_query({"name": "q", "trigger": {}})
            client.publish([Event("a", "b")], wait=True)
            eventually(lambda: client.get_standing_query("q").candidates_emitted)
            assert not client.status().problems
        with Client(server.address) as newcomer:
            newcomer.wait_until_ready()
        assert server.stop() == 0
    assert len(server.log.read_text().splitlines()) < 20


def test_a_subscriber_notices_a_server_that_has_vanished(serve, monkeypatch):
    for name in ("_KEEPALIVE_MS", "_PING_TIMEOUT_MS"):
        monkeypatch.setattr(f"recservice.client.grpc_transport.{name}", 1500)
    server, client = serve()
    client.add_standing_query({"name": "q", "trigger": {}})
    next(subscription := client.subscribe("q"))
    server.child.send_signal(signal.SIGSTOP)
    with pytest.raises(UnavailableError):
        next(subscription)


def test_h2corn_takes_a_new_certificate_under_load_and_refuses_an_old_kind(serve, tmp_path):
    first, second = trustme.CA(), trustme.CA()
    files = issue(tmp_path, "live", first)
    server, _ = serve(config='grpc_server = "h2corn"\n' + tls_table(files), ready=False)
    trusts_both = issue(tmp_path, "client", first)
    trusts_both["ca_file"].write_bytes(first.cert_pem.bytes() + second.cert_pem.bytes())
    with Client(server.address, **trusts_both) as client:
        client.wait_until_ready()
        client.add_standing_query({"name": "q", "trigger": {"actions": ["post"]}})
        next(subscription := client.subscribe("q"))
        with kept_busy(client):
            issue(tmp_path, "live", second)
            files["ca_file"].write_bytes(trusts_both["ca_file"].read_bytes())
            reload(server)
        client.publish([Event("a", "late", "post")])
        assert next(subscription).candidates[0].item == "late"
        with Client(server.address, **issue(tmp_path, "new", second)) as newcomer:
            assert newcomer.status().ready
        with (
            Client(server.address, **issue(tmp_path, "old", first)) as outdated,
            pytest.raises(UnavailableError),
        ):
            outdated.status()

        request = ["openssl", "req", "-new", "-key", files["key_file"], "-subj", "/CN=a"]
        signing = ["openssl", "x509", "-req", "-signkey", files["key_file"]]
        version_1 = subprocess.check_output(signing, input=subprocess.check_output(request))
        files["cert_file"].write_bytes(version_1)
        reload(server)
        assert "h2corn cannot start" in str(client.status().problems)
    assert server.stop() == 0


def test_many_expired_calls_do_not_cost_a_proxy_its_connection_to_h2corn(cluster):
    config = 'grpc_server = "h2corn"\nreplicas = 1\n' + own_topics(graphs=["engagements"])
    running, client = cluster(1, config)
    [node] = running.nodes
    client.publish([Event("a", "b")], wait=True)
    with grpc.insecure_channel(client.address) as channel:
        ask = channel.unary_unary(API + "Recommend")
        node.freeze()
        patient = ask.future(b"\x0a\x02me", 60)
        for _ in range(5):  # Fewer than would make the proxy's own h2corn close this connection.
            with grpc.insecure_channel(
                client.address, [("grpc.use_local_subchannel_pool", 1)]
            ) as own:
                grpc.channel_ready_future(own).result()
                hasty = [
                    own.unary_unary(API + "Recommend").future(b"\x0a\x02me", 0.3)
                    for _ in range(100)
                ]
                assert {each.code().name for each in hasty} == {DeadlineError.status}
        node.thaw()
        assert patient.code().name == "OK", patient.details()
