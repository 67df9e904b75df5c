"""Tokens, TLS and ZooKeeper's logins, on real servers."""

import json
import ssl

import grpc
import httpx
import pytest
import trustme
from grpc_health.v1 import health_pb2, health_pb2_grpc
from kazoo.client import KazooClient
from kazoo.exceptions import NoAuthError

from recservice import Client, Event, PermissionDeniedError, UnauthenticatedError, UnavailableError
from recservice.cluster.coordinator import Change, Folder
from recservice.cluster.zookeeper.coordinator import ZooKeeperCoordinator
from recservice.errors import InvalidInputError
from recservice.node.calls import INTERNAL, PUBLIC
from recservice.settings.loading import load_settings
from tests.support import build, own_topics, run
from tools.processes import free_port

ROLES = ["read", "write", "admin"]
NEEDS = {"Publish": "write"} | dict.fromkeys(
    ["Erase", "AddStandingQuery", "RemoveStandingQuery", "Backtest", "ListBadRecords"], "admin"
)
REFLECTION = "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo"
REFUSALS = ("UNAUTHENTICATED", "PERMISSION_DENIED")


@pytest.fixture(autouse=True)
def snapshots(tmp_path):
    build(tmp_path / "snapshots", [("me", "a")], partitions=2)
    return tmp_path / "snapshots"


@pytest.fixture
def locked(monkeypatch, tmp_path):
    (tmp_path / "read").write_text("secret-old\nsecret-read\n")
    monkeypatch.setenv("RECSERVICE_READ_TOKEN_FILE", str(tmp_path / "read"))
    for role in ROLES[1:]:
        monkeypatch.setenv(f"RECSERVICE_{role.upper()}_TOKEN", f"secret-{role}")
    monkeypatch.setenv("RECSERVICE_TOKEN", "secret-admin")


def bearer(role):
    return {"authorization": f"Bearer secret-{role}"} if role else {}


def code_of(channel, path, role):
    call = channel.stream_stream(path)(iter([b""]), 30, list(bearer(role).items()))
    try:
        list(call)
    except grpc.RpcError as error:
        return error.code().name
    return "OK"


def expected(method, role):
    if role not in ROLES:
        return "UNAUTHENTICATED"
    return (
        "PERMISSION_DENIED" if ROLES.index(role) < ROLES.index(NEEDS.get(method, "read")) else None
    )


def check_every_way_in(address, url):
    with (
        grpc.insecure_channel(address) as channel,
        httpx.Client(base_url=url, trust_env=False) as web,
    ):
        for role in [None, "wrong", "admi", *ROLES]:
            for method in PUBLIC.methods:
                by_grpc = code_of(channel, f"/{PUBLIC.full_name}/{method.name}", role)
                by_http = web.post(f"/v1/{method.name}", headers=bearer(role)).json().get("code")
                for code in (by_grpc, by_http):
                    assert (code if code in REFUSALS else None) == expected(method.name, role)
            is_known = role in ROLES
            assert (code_of(channel, REFLECTION, role) == "OK") == is_known
            for path in ("/", "/console/main.js", "/metrics", "/v1/openapi.json"):
                assert web.get(path, headers=bearer(role)).status_code == (200 if is_known else 401)
        assert {
            web.get(p).status_code for p in ("/v1/Subscribe?name=q", "/other", "/healthz/")
        } == {401}
        assert {web.get(path).status_code for path in ("/healthz", "/readyz")} == {200}
        assert web.get("/", auth=("anyone", "secret-old")).status_code == 200
        check = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        assert check.status == check.SERVING


@pytest.mark.usefixtures("grpc_server")
def test_only_health_is_open(locked, serve, monkeypatch):
    http = f"127.0.0.1:{free_port()}"
    server, client = serve("--http", http, config='log_format = "json"')
    check_every_way_in(server.address, f"http://{http}")
    with (
        Client(server.address, token="secret-read") as reader,
        pytest.raises(PermissionDeniedError),
    ):
        reader.publish([Event("a", "b")])
    assert not client.recommend("me").results
    monkeypatch.delenv("RECSERVICE_TOKEN")
    assert "RECSERVICE_TOKEN" in run("status", "--wait", "--server", server.address, status=1)
    assert server.stop() == 0
    entries = list(map(json.loads, server.log.read_text().splitlines()))
    assert any(entry.get("message", "").startswith("Ready on") for entry in entries)
    assert "secret" not in server.log.read_text()


@pytest.mark.usefixtures("grpc_server")
def test_nobody_gets_round_the_proxy(locked, cluster, monkeypatch):
    monkeypatch.setenv("RECSERVICE_NODE_TOKEN", "secret-node")
    monkeypatch.setenv("RECSERVICE_ZOOKEEPER_CREDENTIALS", "us:secret-zoo")
    (running, client), http = cluster(nodes=2), f"127.0.0.1:{free_port()}"
    with Client(running.add_proxy("--http", http).address) as other:
        other.wait_until_ready()
        check_every_way_in(other.address, f"http://{http}")
    client.publish([Event("a", "b")], wait=True)
    assert client.recommend("me").results
    with grpc.insecure_channel(running.nodes[0].address) as channel:
        for service in (PUBLIC, INTERNAL):
            for path in (f"/{service.full_name}/{m.name}" for m in service.methods):
                assert code_of(channel, path, None) == "UNAUTHENTICATED"
                assert code_of(channel, path, "node") not in REFUSALS
                is_refused = code_of(channel, path, "admin") == "PERMISSION_DENIED"
                assert is_refused != path.endswith("/Status")
    with Client(client.address, token="secret-node") as inner, pytest.raises(UnauthenticatedError):
        inner.status()
    assert not any("secret" in each.log.read_text() for each in running.nodes + running.proxies)


def certified(folder, name, subject):
    """The files of a new authority, and of one certificate that it has signed."""
    authority, files = (
        trustme.CA(),
        {part: folder / f"{name}.{part}" for part in ("ca", "cert", "key")},
    )
    own = authority.issue_cert(subject)
    pems = authority.cert_pem, own.cert_chain_pems[0], own.private_key_pem
    for file, pem in zip(files.values(), pems, strict=True):
        pem.write_to_path(file)
    return files


def table(name, /, **values):
    return f"[{name}]\n" + "".join(f'{key} = "{value}"\n' for key, value in values.items())


@pytest.mark.usefixtures("grpc_server")
def test_mutual_tls_in_front_and_behind(cluster, tmp_path, monkeypatch):
    front, back = certified(tmp_path, "front", "127.0.0.1"), certified(tmp_path, "back", "inner")
    config = table(
        "tls", cert_file=front["cert"], key_file=front["key"], client_ca_file=front["ca"]
    )
    config += table("node_tls", name="inner", **{f"{part}_file": back[part] for part in back})
    config += own_topics(graphs=["engagements"])
    with monkeypatch.context() as patch:
        for part, file in front.items():
            patch.setenv(f"RECSERVICE_{part.upper()}_FILE", str(file))
        running, client = cluster(nodes=2, config=config)
    client.publish([Event("a", "b")], wait=True)
    assert client.recommend("me").results
    outsider = {"cert_file": back["cert"], "key_file": back["key"]}
    for files in ({}, {"ca_file": front["ca"]}, {"ca_file": front["ca"], **outsider}):
        with Client(client.address, **files) as other, pytest.raises(UnavailableError):
            other.status()
    for identity, code in ((back, "OK"), (front, "UNAVAILABLE")):
        files = (file.read_bytes() for file in (back["ca"], identity["key"], identity["cert"]))
        trust, named = (
            grpc.ssl_channel_credentials(*files),
            [("grpc.ssl_target_name_override", "inner")],
        )
        with grpc.secure_channel(running.nodes[0].address, trust, named) as channel:
            assert code_of(channel, f"/{PUBLIC.full_name}/Status", None) == code
    with monkeypatch.context() as patch:
        for part, file in back.items():
            patch.setenv(f"RECSERVICE_{part.upper()}_FILE", str(file))
        node = running.nodes[0].address
        with Client(node, server_name="outer") as other, pytest.raises(UnavailableError):
            other.status()
        patch.setenv("RECSERVICE_SERVER_NAME", "inner")
        assert "is ready" in run("status", "--server", node)

    http, context = f"127.0.0.1:{free_port()}", ssl.create_default_context(cafile=front["ca"])
    running.add_proxy("--http", http)
    with pytest.raises(httpx.TransportError):
        httpx.get(f"https://{http}/healthz", verify=context, trust_env=False)
    context.load_cert_chain(front["cert"], front["key"])
    assert httpx.get(f"https://{http}/healthz", verify=context, trust_env=False).text == "ok\n"


def test_a_login_locks_the_clusters_znodes_even_those_from_before(zookeeper, topic):
    def coordinator(login):
        return ZooKeeperCoordinator(zookeeper, topic, 10, login)

    before, ours, stranger = coordinator(None), coordinator("us:pass"), KazooClient(zookeeper)
    assert before.commit(Change(Folder.QUERIES, "old", {}, None))
    assert ours.commit(Change(Folder.QUERIES, "new", {}, None))
    assert ours.read(Folder.QUERIES).keys() == {"old", "new"}
    stranger.start()
    for path in ("", "/queries", "/queries/old", "/queries/new"):
        with pytest.raises(NoAuthError):
            stranger.get(f"/recservice/{topic}{path}")
    with pytest.raises(NoAuthError):
        stranger.create(f"/recservice/{topic}/members/impostor")
    with pytest.raises(UnavailableError, match="zookeeper_credentials"):
        before.read(Folder.QUERIES)
    for close in (before.close, ours.close, stranger.stop, stranger.close):
        close()


@pytest.mark.parametrize("flag", ["--listen", "--http"])
def test_it_will_not_listen_beyond_loopback_unguarded(flag, snapshots, monkeypatch):
    """With --check, which opens no port, wherever it would agree to."""
    serve = "serve", "--snapshots", snapshots, "--data", snapshots / "data", flag, "0.0.0.0:0"
    assert "--allow-unauthenticated" in run(*serve, status=1)
    assert "FAILED" in run(*serve, "--check", status=1)
    assert "open to whoever" in run(*serve, "--check", "--allow-unauthenticated")
    monkeypatch.setenv("RECSERVICE_ADMIN_TOKEN", "secret")
    assert "tokens" in run(*serve, "--check")
    assert not (snapshots / "data").exists()


def test_a_check_tries_every_connection(kafka, zookeeper, snapshots, tmp_path):
    def states(*flags, status):
        lines = run(
            "node", "--check", "--data", tmp_path / "data", *flags, status=status
        ).splitlines()
        return {line.split()[0] for line in lines if " FAILED " in line}

    assert not states(
        "--snapshots", snapshots, "--kafka", kafka, "--zookeeper", zookeeper, status=0
    )
    absent, config = f"127.0.0.1:{free_port()}", tmp_path / "settings.toml"
    config.write_text(
        'zookeeper_timeout = "1s"\n' + table("node_tls", cert_file="x", key_file="x", ca_file="x")
    )
    wrong = "--snapshots", tmp_path, "--kafka", absent, "--zookeeper", absent, "--config", config
    assert states(*wrong, status=1) == {"access", "snapshots", "kafka", "zookeeper"}


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"ADMIN_TOKEN": ""}, "ADMIN_TOKEN is empty"),
        ({"ADMIN_TOKEN": "secreté"}, "printable ASCII"),
        ({"READ_TOKEN": "secret"}, "need an admin_token"),
        ({"ADMIN_TOKEN": "secret", "READ_TOKEN": "secret"}, "are the same"),
        ({"ADMIN_TOKEN_FILE": "absent"}, "No such file"),
        ({"ZOOKEEPER_CREDENTIALS": "secret"}, "USER:PASSWORD"),
    ],
)
def test_wrong_secrets_are_refused_and_never_quoted(variables, message):
    with pytest.raises(InvalidInputError, match=message) as caught:
        load_settings({}, {f"RECSERVICE_{name}": value for name, value in variables.items()}, None)
    assert "secret" not in str(caught.value)
