"""SIGHUP, and the dates of certificates, on real servers."""

import asyncio
import signal
import socket
import ssl
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import grpc
import httpx
import pytest
import trustme

from recservice import Client, Event, InvalidInputError, UnauthenticatedError, UnavailableError
from recservice.cluster.assignment import Location
from recservice.cluster.members import Member
from recservice.node.calls import PUBLIC
from recservice.proxy.node_connection import ChannelFactory, NodeConnection, NodeCredentials
from recservice.settings.certificates import Validity, checked_chain
from recservice.settings.schema import Settings
from recservice.settings.security import NodeTlsSettings
from recservice.times import to_ms
from tests.server.test_access import table
from tests.support import build, eventually, own_topics, run
from tools.processes import RECSERVICE, free_port, launch

DAY = timedelta(days=1)
EXPIRED = {
    "not_before": datetime(1999, 1, 1, tzinfo=UTC),
    "not_after": datetime(2020, 2, 3, 4, 5, 6, tzinfo=UTC),
}
EARLY = {
    "not_before": datetime(2100, 2, 3, 4, 5, 6, tzinfo=UTC),
    "not_after": datetime(2101, 1, 1, tzinfo=UTC),
}


@pytest.fixture(autouse=True)
def snapshots(tmp_path):
    build(tmp_path / "snapshots", [("me", "a")], partitions=2)
    return tmp_path / "snapshots"


def issue(folder, name, authority=None, **dates):
    """Write a certificate for loopback, its key and its authority. Returns the files by setting."""
    authority = authority or trustme.CA()
    own = authority.issue_cert("127.0.0.1", **dates)
    pems = {"ca": authority.cert_pem, "cert": own.cert_chain_pems[0], "key": own.private_key_pem}
    for part, pem in pems.items():
        pem.write_to_path(folder / f"{name}.{part}")
    return {f"{part}_file": folder / f"{name}.{part}" for part in pems}


def issue_for_openssl_only(cert, key):
    """gRPC has a TLS library of its own, which does not know this kind of key."""
    command = ["openssl", "req", "-x509", "-newkey", "ed448", "-nodes", "-subj", "/CN=a"]
    subprocess.run([*command, "-keyout", key, "-out", cert], check=True, capture_output=True)


def install(source, target):
    for part, file in source.items():
        target[part].write_bytes(file.read_bytes())


def tls_table(files):
    own = {part: files[part] for part in ("cert_file", "key_file")}
    return table("tls", **own, client_ca_file=files["ca_file"])


def reload(*servers):
    """Send SIGHUP to each in turn, and wait until the reload has succeeded or failed."""
    for server in servers:

        def reloads(log=server.log):
            return sum(map(log.read_text().count, ("Reloaded the", "The reload failed")))

        before = reloads()
        server.child.send_signal(signal.SIGHUP)
        eventually(lambda before=before, reloads=reloads: reloads() > before)


@contextmanager
def kept_busy(client):
    """Calls go on for the length of the block, and none may fail."""
    is_over = False

    def call():
        while not is_over:
            client.publish([Event("a", "b")], wait=True)
            assert client.recommend("me").results

    with ThreadPoolExecutor() as threads:
        calling = threads.submit(call)
        try:
            yield
        finally:
            is_over = True
        calling.result()


def context_of(files):
    context = ssl.create_default_context(cafile=files["ca_file"])
    context.load_cert_chain(files["cert_file"], files["key_file"])
    return context


class Served:
    """A server with mutual TLS and token files, on both of its ports."""

    def __init__(self, serve, folder, **dates):
        self.first, self.files = issue(folder, "first", **dates), issue(folder, "live")
        install(self.first, self.files)
        self.admin, self.reader = folder / "admin", folder / "reader"
        self.admin.write_text("secret-admin")
        self.reader.write_text("secret-old")
        config = 'admin_token_file = "admin"\nread_token_file = "reader"\n' + tls_table(self.files)
        self.port = free_port()
        self.server, _ = serve("--http", f"127.0.0.1:{self.port}", config=config, ready=False)
        self.client = Client(self.server.address, token="secret-admin", **self.first)
        self.client.wait_until_ready()

    def outcomes(self, files, token):
        """What new connections get, over gRPC and over HTTP."""
        try:
            # Channels with equal arguments could share a connection, but each has new credentials.
            with Client(self.server.address, token=token, **files) as client:
                by_grpc = client.status() and 200
        except UnauthenticatedError:
            by_grpc = 401
        except UnavailableError:
            by_grpc = None
        try:
            by_http = httpx.get(
                f"https://127.0.0.1:{self.port}/metrics",
                headers={"authorization": f"Bearer {token}"} if token else {},
                verify=context_of(files),
                trust_env=False,
                timeout=60,
            ).status_code
        except httpx.TransportError:
            by_http = None
        return {by_grpc, by_http}

    def problems(self):
        return "\n".join(self.client.status().problems)


def test_sighup_replaces_tokens_certificates_and_authorities_under_load(serve, tmp_path):
    served, second = Served(serve, tmp_path), issue(tmp_path, "second")
    with served.client, kept_busy(served.client):
        assert served.outcomes(served.first, "secret-old") == {200}
        install(second, served.files)
        served.reader.write_text("secret-new")
        assert served.outcomes(second, "secret-new") == {None}
        reload(served.server)
        assert served.outcomes(second, "secret-new") == {200}
        assert served.outcomes(second, "secret-old") == {401}
        assert served.outcomes(served.first | {"ca_file": second["ca_file"]}, "secret-new") == {
            None
        }
        assert not served.problems()
    assert served.server.stop() == 0
    assert "secret" not in served.server.log.read_text()


def test_a_client_that_is_no_longer_trusted_cannot_resume_its_session(serve, tmp_path):
    served = Served(serve, tmp_path)
    context = context_of(served.first)

    def visit(session):
        with (
            socket.create_connection(("127.0.0.1", served.port), 60) as plain,
            context.wrap_socket(plain, server_hostname="127.0.0.1", session=session) as secure,
        ):
            secure.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            if not secure.recv(1000):
                raise ConnectionError
            return secure.session

    session = visit(visit(None))
    trustme.CA().cert_pem.write_to_path(served.files["ca_file"])
    reload(served.server)
    with served.client, pytest.raises((ssl.SSLError, ConnectionError)):
        visit(session)


def test_a_failed_reload_changes_nothing_and_shows_a_problem(serve, tmp_path):
    served, second = Served(serve, tmp_path), issue(tmp_path, "second")
    cert, key, ca = (served.files[f"{part}_file"] for part in ("cert", "key", "ca"))
    slips = [
        (lambda: served.admin.write_text("\n"), f"admin_token is empty in {served.admin}"),
        (served.admin.unlink, "admin_token_file: No such file"),
        (lambda: served.admin.write_text("secret-new"), "Two of the tokens are the same"),
        (cert.unlink, f"There is no file {cert}"),
        (lambda: ca.write_text(""), "must be readable and in PEM"),
        (lambda: key.write_bytes(served.first["key_file"].read_bytes()), "that of the certificate"),
        (lambda: issue(tmp_path, "live", **EXPIRED), f"{cert} expired at 2020-02-03T04:05:06Z"),
        (lambda: issue(tmp_path, "live", **EARLY), "not valid until 2100-02-03T04:05:06Z"),
        (lambda: issue_for_openssl_only(cert, key), f"gRPC cannot use the certificate in {cert}"),
    ]

    def write_good_files():
        install(second, served.files)
        served.admin.write_text("secret-admin")
        served.reader.write_text("secret-new")

    with served.client:
        for slip, message in slips:
            write_good_files()
            slip()
            reload(served.server)
            eventually(lambda message=message: message in served.problems())
            assert served.outcomes(served.first, "secret-old") == {200}
            assert served.outcomes(served.first, None) == {401}
        write_good_files()
        reload(served.server)
        assert not served.problems()
        assert served.outcomes(second, "secret-new") == {200}


@pytest.mark.usefixtures("grpc_server")
def test_a_cluster_changes_its_inner_token_and_authority_under_load(cluster, tmp_path, monkeypatch):
    old, new, token = trustme.CA(), trustme.CA(), tmp_path / "token"
    files = issue(tmp_path, "inner", old)
    token.write_text("secret-old")
    monkeypatch.setenv("RECSERVICE_NODE_TOKEN_FILE", str(token))
    monkeypatch.setenv("RECSERVICE_ADMIN_TOKEN", "secret-admin")
    monkeypatch.setenv("RECSERVICE_TOKEN", "secret-admin")
    running, client = cluster(2, table("node_tls", **files) + own_topics(graphs=["engagements"]))
    with kept_busy(client):
        for tokens, signer, trusted in (
            ("secret-old secret-new", old, [old, new]),
            ("secret-new secret-old", new, [old, new]),
            ("secret-new", new, [new]),
        ):
            token.write_text(tokens)
            issue(tmp_path, "inner", signer)
            files["ca_file"].write_bytes(b"".join(each.cert_pem.bytes() for each in trusted))
            reload(*running.proxies, *running.nodes)
    # A node that starts now has never trusted the proxy's first certificate.
    running.add_node()
    assert not running.wait_until_settled(client).problems
    with Client(running.nodes[0].address, token="secret-new", **files) as direct:
        assert direct.status().ready

    issue(tmp_path, "inner", new, not_after=datetime.now(UTC) + DAY)
    reload(*running.proxies)
    eventually(lambda: "certificate for nodes" in str(client.status().problems))
    token.write_text("")
    reload(running.nodes[0])
    eventually(lambda: "node_token is empty" in str(client.status().problems))


def test_a_proxys_call_outlives_the_channel_that_a_reload_replaces(tmp_path):
    authority, may_answer = trustme.CA(), threading.Event()

    def new_credentials():
        files = issue(tmp_path, "inner", authority)
        return NodeCredentials(None, NodeTlsSettings(**files).load(files["ca_file"]))

    def answer(request, context):
        may_answer.wait(60)
        return context.auth_context()["x509_pem_cert"][0]

    first = latest = new_credentials()
    node, own = grpc.server(ThreadPoolExecutor()), first.identity
    methods = {"Status": grpc.unary_unary_rpc_method_handler(answer)}
    node.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(PUBLIC.full_name, methods)])
    tls = grpc.ssl_server_credentials([(own.key, own.cert)], own.ca, True)
    address = f"127.0.0.1:{node.add_secure_port('127.0.0.1:0', tls)}"
    node.start()
    member = Member(address, Location("", ""), 1, None, {})
    connection = NodeConnection(member, ChannelFactory(Settings(), lambda: latest))

    async def call_around_a_reload():
        nonlocal latest
        before = asyncio.create_task(connection.call("Status", b"", 60))
        await asyncio.sleep(0)
        latest = new_credentials()
        after = asyncio.create_task(connection.call("Status", b"", 60))
        await asyncio.sleep(0)
        await connection.maintain()
        may_answer.set()
        assert (await before, await after) == (own.cert, latest.identity.cert)
        await connection.maintain()
        assert not connection._replaced
        await connection.close()

    asyncio.run(call_around_a_reload())
    node.stop(None)


def test_a_server_survives_sighup_all_through_its_start(snapshots, tmp_path):
    """In a fresh interpreter. The signals begin once our own code has had a say in them."""
    address = f"127.0.0.1:{free_port()}"
    flags = ["--snapshots", str(snapshots), "--data", str(tmp_path / "data"), "--listen", address]
    script = (
        "import os, signal, sys\n"
        "sys.addaudithook(lambda event, args: event == 'import'"
        " and args[0] in ('grpc', 'typer', 'numba') and os.kill(os.getpid(), signal.SIGHUP))\n"
        "import recservice.__main__"
    )
    log = tmp_path / "log"
    server = launch([RECSERVICE[0], "-c", script, "serve", *flags], log)
    try:
        eventually(lambda: server.poll() is not None or "Listening on" in log.read_text(), 300)
        while server.poll() is None and "Ready on" not in log.read_text():
            server.send_signal(signal.SIGHUP)
            time.sleep(0.05)
        server.terminate()
        assert server.wait(60) == 0, log.read_text()
    finally:
        server.kill()


def test_the_packages_names_load_at_their_first_use():
    for use in ("recservice.v1.events_pb2.Event", "dir(recservice).index('Client')"):
        subprocess.run([sys.executable, "-c", f"import recservice; {use}"], check=True, timeout=120)


@pytest.mark.parametrize("section", ["tls", "node_tls", "zookeeper_tls"])
@pytest.mark.parametrize(
    ("dates", "message"), [(EXPIRED, "expired at 2020-02-03"), (EARLY, "valid until 2100-02-03")]
)
def test_a_certificate_out_of_date_fails_a_start_and_a_check(
    section, dates, message, tmp_path, kafka, zookeeper
):
    files, config = issue(tmp_path, "own", **dates), tmp_path / "settings.toml"
    own = tls_table(files) if section == "tls" else table(section, **files)
    config.write_text('zookeeper_timeout = "1s"\n' + own)
    command = ["proxy", "--kafka", kafka, "--zookeeper", zookeeper, "--config", config]
    for flags in (["--check"], ["--listen", "127.0.0.1:0"]):
        printed = " ".join(run(*command, *flags, status=1).split())
        assert "own.cert" in printed
        assert message in printed


def test_a_problem_shows_from_before_the_expiry_until_the_renewal_is_loaded(serve, tmp_path):
    until = datetime.now(UTC).replace(microsecond=0) + 13 * DAY
    served = Served(serve, tmp_path, not_after=until)
    with served.client:
        eventually(lambda: f"live.cert expires at {until:%Y-%m-%dT%H:%M:%SZ}" in served.problems())
        issue(tmp_path, "live")
        reload(served.server)
        eventually(lambda: not served.problems())


@pytest.mark.parametrize(("life_days", "notice_days"), [(365, 14), (140, 14), (90, 9), (10, 1)])
def test_the_notice_is_14_days_or_a_tenth_of_the_life(life_days, notice_days):
    day_ms = 86_400_000
    validity = Validity(Path("c"), 0, life_days * day_ms)
    first_ms = validity.until_ms - notice_days * day_ms
    assert validity.warning(first_ms - 1) is None
    assert "expires at" in validity.warning(first_ms)
    assert "expired at" in validity.warning(validity.until_ms + 1)


@pytest.mark.parametrize("key_type", list(trustme.KeyType))
@pytest.mark.parametrize("years", [(1950, 2049), (1999, 2050), (2000, 9999)])
def test_the_dates_are_read_from_every_certificate_of_a_chain(key_type, years):
    start, end = (datetime(year, 12, 31, 23, 59, 59, tzinfo=UTC) for year in years)
    issuer = trustme.CA(key_type=key_type).create_child_ca()
    own = issuer.issue_cert("a", not_before=start, not_after=end, key_type=key_type)
    pem = own.private_key_and_cert_chain_pem.bytes().replace(b"\n", b"\r\n")
    first, _ = checked_chain(Path("c"), pem)
    assert first[1:] == (to_ms(start), to_ms(end))
    with pytest.raises(InvalidInputError, match="cannot be read"):
        checked_chain(Path("c"), b"-----BEGIN CERTIFICATE-----\nMIIB\n-----END CERTIFICATE-----")
