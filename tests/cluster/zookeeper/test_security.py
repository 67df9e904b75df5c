"""TLS and SASL, from the settings to a real ZooKeeper."""

import logging
import socket
import ssl
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from typing import NamedTuple

import pytest
import trustme
from cryptography.hazmat.primitives import serialization
from kazoo.client import KazooClient
from kazoo.exceptions import NoAuthError
from kazoo.security import make_acl

from recservice.cluster.coordinator import Change, Folder
from recservice.cluster.zookeeper.sockets import SocketHandler
from recservice.errors import InvalidInputError, UnavailableError
from recservice.node.backends import open_zookeeper
from recservice.settings.loading import load_settings
from tests.support import eventually
from tools.processes import free_port
from tools.servers.zookeeper import start_zookeeper

SASL = {"zookeeper_sasl": "DIGEST-MD5", "zookeeper_credentials": "us:secret:right"}
TLS = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.pem"}
USERS = """Server {
  org.apache.zookeeper.server.auth.DigestLoginModule required
  user_us="secret:right" user_them="theirs";
};"""


class Ports(NamedTuple):
    plain: int
    tls: int


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds the certificates. Those of clients and of the server come with their keys."""
    folder, ours, other = tmp_path_factory.mktemp("secured"), trustme.CA(), trustme.CA()
    ours.cert_pem.write_to_path(folder / "ca.pem")
    other.cert_pem.write_to_path(folder / "other-ca.pem")
    for name, authority in (("server", ours), ("client", ours), ("stranger", other)):
        issued = authority.issue_cert("127.0.0.1", common_name=name)
        key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None)
        pkcs8 = key.private_bytes(  # ZooKeeper reads no other format of key.
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        (folder / f"{name}.pem").write_bytes(pkcs8 + issued.cert_chain_pems[0].bytes())
    return folder


@pytest.fixture(scope="module")
def ports(folder):
    """A server that requires SASL on both ports, and a client certificate on the TLS port."""
    (folder / "jaas.conf").write_text(USERS)
    tls_port = free_port()
    settings = {
        "secureClientPort": tls_port,
        "secureClientPortAddress": "127.0.0.1",
        "serverCnxnFactory": "org.apache.zookeeper.server.NettyServerCnxnFactory",
        "ssl.keyStore.location": folder / "server.pem",
        "ssl.trustStore.location": folder / "ca.pem",
        "authProvider.sasl": "org.apache.zookeeper.server.auth.SASLAuthenticationProvider",
        "sessionRequireClientSASLAuth": "true",
        "fips-mode": "false",  # FIPS mode rules DIGEST-MD5 out.
    }
    flags = [f"-Djava.security.auth.login.config={folder / 'jaas.conf'}"]
    with start_zookeeper(folder, settings, flags) as server:
        yield Ports(server.port, tls_port)


@pytest.fixture
def cluster():
    return uuid.uuid4().hex


@pytest.fixture
def connect(folder, cluster):
    with ExitStack() as opened:

        def connect(servers, tls=None, timeout="20s", **flags):
            file = folder / "settings.toml"
            lines = [f'{key} = "{value}"' for key, value in (tls or {}).items()]
            file.write_text("" if tls is None else "\n".join(["[zookeeper_tls]", *lines]))
            flags |= {"zookeeper": servers, "cluster": cluster, "zookeeper_timeout": timeout}
            settings = load_settings(flags, {}, file)
            return opened.enter_context(closing(open_zookeeper(settings)))

        yield connect


def complaint(coordinator):
    with pytest.raises(UnavailableError) as caught:
        coordinator.read(Folder.QUERIES)
    return str(caught.value)


def check_cause_is_named_and_stays(coordinator, cause):
    eventually(lambda: cause in complaint(coordinator), 20)
    for _ in range(10):
        coordinator.wait(0.04)  # It tries to connect again in the meantime.
        assert cause in (message := complaint(coordinator))
        assert "secret" not in message
    assert coordinator.session_epoch() is None


def test_sasl_over_mutual_tls_works_and_locks_the_znodes(connect, ports, cluster, caplog):
    caplog.set_level(logging.DEBUG)
    coordinator = connect(f"127.0.0.1:{ports.tls}", TLS, **SASL)
    coordinator.probe()
    assert coordinator.commit(*(Change(Folder.QUERIES, str(n), {}, None) for n in range(300)))
    assert len(coordinator.read(Folder.QUERIES)) == 300
    assert "secret" not in caplog.text

    def acl_as_seen_by(user, password):
        login = {"mechanism": "DIGEST-MD5", "username": user, "password": password}
        with closing(KazooClient(f"127.0.0.1:{ports.plain}", sasl_options=login)) as client:
            client.start()
            try:
                return client.get_acls(f"/recservice/{cluster}/queries/0")[0]
            finally:
                client.stop()

    assert acl_as_seen_by("us", "secret:right") == [make_acl("sasl", "us", all=True)]
    with pytest.raises(NoAuthError):
        acl_as_seen_by("them", "theirs")


@pytest.mark.parametrize(
    ("server", "tls", "cause"),
    [
        ("127.0.0.1:{0.tls}", None, "that port wants TLS"),
        ("127.0.0.1:{0.plain}", TLS, "Check that this is its secureClientPort"),
        ("127.0.0.1:{0.tls}", TLS | {"ca_file": "other-ca.pem"}, "certificate that is not trusted"),
        ("127.0.0.1:{0.tls}", {}, "certificate that is not trusted"),
        ("localhost:{0.tls}", TLS, "not valid for 'localhost'"),
        ("127.0.0.1:{0.tls}", {"ca_file": "ca.pem"}, "wants a client certificate"),
        (
            "127.0.0.1:{0.tls}",
            TLS | {"cert_file": "stranger.pem", "key_file": "stranger.pem"},
            "wants a client certificate that it trusts",
        ),
    ],
)
def test_a_tls_failure_names_its_cause(server, tls, cause, connect, ports):
    check_cause_is_named_and_stays(connect(server.format(ports), tls, **SASL), cause)


@pytest.mark.parametrize(
    ("login", "cause"),
    [
        (SASL | {"zookeeper_credentials": "us:secret:wrong"}, "password in zookeeper_credentials"),
        ({"zookeeper_credentials": "us:secret:right"}, "zookeeper_sasl is set"),
        ({}, "zookeeper_sasl is set"),
    ],
)
def test_a_refused_login_names_its_cause_beside_a_server_that_is_down(login, cause, connect, ports):
    servers = f"127.0.0.1:{ports.plain},127.0.0.1:{free_port()}"
    check_cause_is_named_and_stays(connect(servers, timeout="2s", **login), cause)


def test_a_server_without_sasl_is_named(connect, zookeeper):
    check_cause_is_named_and_stays(connect(zookeeper, **SASL), "does not offer SASL")


def test_optional_sasl_names_a_wrong_password_and_a_missing_provider(connect, tmp_path):
    (tmp_path / "jaas.conf").write_text(USERS)
    flags = [f"-Djava.security.auth.login.config={tmp_path / 'jaas.conf'}"]
    with start_zookeeper(tmp_path, {"fips-mode": "false"}, flags) as server:
        wrong = connect(server.address, **SASL | {"zookeeper_credentials": "us:secret:wrong"})
        check_cause_is_named_and_stays(wrong, "refused the login")
        with closing(connect(server.address, **SASL)) as right:
            with pytest.raises(UnavailableError, match="SASLAuthenticationProvider"):
                right.probe()
            assert "SASLAuthenticationProvider" in complaint(right)


def test_the_second_reply_in_one_tls_record_is_not_left_waiting(folder):
    """A proxy that ends TLS in front of ZooKeeper may put several replies in one record."""
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    serving.load_cert_chain(folder / "server.pem")
    handler = SocketHandler(ssl.create_default_context(cafile=folder / "ca.pem"), 60)
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        accepted = pool.submit(lambda: serving.wrap_socket(listener.accept()[0], server_side=True))
        client = handler.create_connection(listener.getsockname(), "127.0.0.1")
        with client, accepted.result() as server:
            server.sendall(b"onetwo")
            assert client.recv(3) == b"one"
            assert handler.select([client], [], [], 0)[0] == [client]


def test_a_missing_package_is_named(connect, monkeypatch):
    monkeypatch.setitem(sys.modules, "puresasl", None)
    with pytest.raises(InvalidInputError, match="pip install pure-sasl"):
        connect(f"127.0.0.1:{free_port()}", **SASL)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"zookeeper_sasl": "DIGEST-MD5"}, "needs zookeeper_credentials"),
        (SASL | {"zookeeper_sasl": "GSSAPI"}, "DIGEST-MD5"),
        ({"tls": {"cert_file": "client.pem"}}, "both cert_file and key_file"),
        ({"tls": {"ca_file": "absent.pem"}}, r"no file \S+absent.pem"),
        ({"tls": TLS | {"key_file": "stranger.pem"}}, "that of the certificate"),
    ],
)
def test_wrong_settings_are_refused(settings, message, connect):
    with pytest.raises(InvalidInputError, match=message):
        connect(f"127.0.0.1:{free_port()}", **settings)
