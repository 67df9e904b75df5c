"""What HTTP callers can do to a server without finishing a request."""

import socket
from contextlib import ExitStack

import pytest

from tests.server.test_http import samples
from tests.support import build, eventually
from tools.processes import RECSERVICE, free_port, start_server

PROBE = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"


@pytest.fixture(autouse=True)
def _snapshot(tmp_path):
    build(tmp_path / "snapshots", [("me", "a")], partitions=2)


def connect(port):
    return socket.create_connection(("127.0.0.1", port), 60)


def status_of(connection, request):
    connection.sendall(request)
    response = connection.makefile("rb")
    status = int(response.readline().split()[1])
    headers = dict(line.lower().split(b":", 1) for line in iter(response.readline, b"\r\n"))
    response.read(int(headers.get(b"content-length", 0)))
    return status


def test_stalled_connections_time_out_and_never_keep_a_probe_out(tmp_path):
    limited, port = ("sh", "-c", 'ulimit -n 256 && exec "$@"', "sh", *RECSERVICE), free_port()
    places, flags = (tmp_path / "snapshots", tmp_path / "data"), ("--http", f"127.0.0.1:{port}")
    with start_server(*places, *flags, program=limited), ExitStack() as connections:
        for _ in range(200):  # Three times as many as it holds.
            last = connections.enter_context(connect(port))
            assert status_of(last, PROBE) == 200
            last.sendall(b"G")
        assert last.recv(1) == b""


def test_headers_have_a_limit_and_a_probe_needs_no_host(serve_http):
    _, _, web = serve_http()
    for request, status in (
        (b"GET /readyz HTTP/1.0\r\n\r\n", 200),
        (b"GET /metrics HTTP/1.0\r\n\r\n", 200),
        (b"GET /healthz HTTP/1.1\r\nHost: node-1:7471\r\n\r\n", 200),
        (PROBE[:-2] + b"Long: " + b"x" * 70_000, 431),
    ):
        with connect(web.base_url.port) as connection:
            assert status_of(connection, request) == status


def test_a_scraper_with_a_token_may_use_any_name(serve_http, monkeypatch):
    for name in ("RECSERVICE_ADMIN_TOKEN", "RECSERVICE_TOKEN"):
        monkeypatch.setenv(name, "secret")
    _, _, web = serve_http()
    named = {"host": "recservice-node-0.recservice-node.shop.svc:7471"}
    assert web.get("/metrics", headers=named).status_code == 401
    assert web.get("/metrics", headers=named, auth=("", "secret")).status_code == 200
    assert web.post("/v1/Status", headers=named, auth=("", "secret")).status_code == 403


def post(method, body, headers=b""):
    head = b"POST /v1/%b HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n" % (
        method,
        len(body),
    )
    return head + headers + b"\r\n" + body


def test_a_request_that_offers_an_upgrade_keeps_its_body(serve_http):
    _, client, web = serve_http()
    offer = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n"
    with connect(web.base_url.port) as connection:
        for item in (b"1", b"2"):
            body = b'{"events": [{"user": "a", "item": %b}], "wait": true}' % item
            assert status_of(connection, post(b"Publish", body, offer)) == 200
        assert status_of(connection, b"CONNECT localhost:1 HTTP/1.1\r\nHost: a\r\n\r\n") == 400
    assert [result.item for result in client.recommend("me").results] == ["1", "2"]


def test_pipelining_has_a_limit_and_hides_no_disconnection(serve_http):
    server, client, web = serve_http()

    def answers_to(count):
        last = PROBE[:-2] + b"Connection: close\r\n\r\n"
        with connect(web.base_url.port) as connection:
            connection.sendall(PROBE * (count - 1) + last)
            return connection.makefile("rb").read().count(b"200 OK")

    assert (answers_to(100), answers_to(200) < 200) == (100, True)
    client.add_standing_query({"name": "q", "trigger": {}})
    with connect(web.base_url.port) as connection:
        assert status_of(connection, post(b"Subscribe", b'{"name": "q"}') + PROBE) == 200
    eventually(lambda: not samples(web)["recservice_in_flight", "subscribers"])
    assert "Traceback" not in server.log.read_text()


def test_a_stop_ends_a_request_that_outlasts_it_quietly(serve_http):
    server, _, web = serve_http()
    with connect(web.base_url.port) as connection:
        connection.sendall(post(b"Publish", b"{}")[:-1])
        eventually(lambda: samples(web)["recservice_in_flight", "writes"])
        assert (server.stop(), "Traceback" in server.log.read_text()) == (0, False)
