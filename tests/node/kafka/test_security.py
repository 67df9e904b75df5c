"""A broker with TLS, SASL, ACLs and quotas. Its plain port is the administrator's."""

import base64
import json
import subprocess
import time
import uuid
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import pytest
import trustme
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography.hazmat.primitives import serialization as how

from recservice import Client, Event, Follow, ItemRecord, RecServiceError, UnavailableError
from recservice.kernels.texts import texts_from_list
from recservice.log.kafka import KafkaLog
from tests.node.kafka.support import LIVE, config_for, items, notified, problem, publish
from tests.support import create_topic, eventually, own_catalog_topics, produce, run
from tools.processes import RECSERVICE, Process, free_port, start_server
from tools.servers.java import java
from tools.servers.kafka import Kafka

LISTENERS = {"SCRAM": "SASL_SSL", "MUTUAL": "SSL", "OAUTH": "SASL_PLAINTEXT"}
LOGIN = "org.apache.kafka.common.security.{}LoginModule required{};"
# The table in docs/kafka.md, for `serve`.
LEAST_RIGHTS = {
    "engagements": ["READ", "WRITE"],
    "follows": ["READ", "WRITE", "DESCRIBE_CONFIGS"],
    "blocks": ["READ", "WRITE", "DESCRIBE_CONFIGS"],
    "erasures": ["READ", "WRITE", "DESCRIBE_CONFIGS"],
    "out.": ["READ", "WRITE"],
}


class Secured(NamedTuple):
    kafka: Kafka
    authority: trustme.CA


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("secured"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    write_identity(authority.issue_cert("127.0.0.1"), folder / "broker.pem")
    oauth = LOGIN.format("oauthbearer.OAuthBearer", ' unsecuredLoginStringClaim_sub="broker"')
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "ssl.principal.mapping.rules": "RULE:^.*CN=([^,]+).*$/$1/,DEFAULT",
        "listener.name.scram.sasl.enabled.mechanisms": "SCRAM-SHA-512",
        "listener.name.scram.scram-sha-512.sasl.jaas.config": LOGIN.format("scram.Scram", ""),
        "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
        "listener.name.oauth.oauthbearer.sasl.jaas.config": oauth,
        # A session then ends with its token.
        "listener.name.oauth.oauthbearer.connections.max.reauth.ms": 3_600_000,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }
    with Kafka(folder, 1, settings, listeners=LISTENERS) as kafka:
        yield Secured(kafka, authority)


def write_identity(certificate, path):
    """Kafka reads a key only in PKCS #8."""
    key = how.load_pem_private_key(certificate.private_key_pem.bytes(), None)
    pem = key.private_bytes(how.Encoding.PEM, how.PrivateFormat.PKCS8, how.NoEncryption())
    path.write_bytes(pem + certificate.cert_chain_pems[0].bytes())


class Principal:
    """A new user with the least rights, on topics that an administrator has made."""

    def __init__(self, secured, name, folder):
        self.name, self.kafka, self._folder = name, secured.kafka, folder
        self.address = self.kafka.address_of("SCRAM")
        secured.authority.cert_pem.write_to_path(folder / "ca.pem")
        scram = ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
        login = UserScramCredentialUpsertion(name, scram, b"secret")
        self.kafka.admin.alter_user_scram_credentials([login])[name].result()
        for topic in ("engagements", "follows", "blocks", "erasures", "out.live"):
            config = {"cleanup.policy": "compact"} if topic == "erasures" else {}
            create_topic(self.kafka.address, f"{name}.{topic}", 1, config)
        for topic, operations in LEAST_RIGHTS.items():
            self.grant(topic, *operations)
        self.settings = {
            "security.protocol": "SASL_SSL",
            "sasl.mechanism": "SCRAM-SHA-512",
            "sasl.username": name,
            "sasl.password": "secret",
            "ssl.ca.location": "ca.pem",
        }

    def _acls(self, kind, topic, operations):
        pattern = "PREFIXED" if topic.endswith(".") else "LITERAL"
        where = "TOPIC", f"{self.name}.{topic}", pattern, f"User:{self.name}", "*"
        return [kind(*where, operation, "ALLOW") for operation in operations]

    def grant(self, topic, *operations):
        self._change(self.kafka.admin.create_acls, AclBinding, topic, operations)

    def revoke(self, topic, *operations):
        self._change(self.kafka.admin.delete_acls, AclBindingFilter, topic, operations)

    def _change(self, call, kind, topic, operations):
        for answer in call(self._acls(kind, topic, operations)).values():
            answer.result()
        # The broker applies a change a moment after the controller has accepted it.
        admin, [last] = self.kafka.admin, self._acls(AclBindingFilter, topic, operations[-1:])
        eventually(lambda: bool(admin.describe_acls(last).result()) == (kind is AclBinding))

    def config(self, top=""):
        lines = (f'"{key}" = "{value}"\n' for key, value in self.settings.items())
        return config_for(self.name, f'kafka = "{self.address}"\n{top}') + (
            "[kafka_settings]\n" + "".join(lines)
        )

    def check(self, top="", status=0):
        file = self._folder / "check.toml"
        file.write_text(self.config(top))
        places = ["--snapshots", self._folder / "snapshots", "--data", self._folder / "data"]
        return run("serve", "--check", "--config", file, *places, status=status)


@pytest.fixture
def principal(secured, topic, tmp_path):
    return Principal(secured, topic, tmp_path)


def use_every_feature(client):
    client.add_standing_query(LIVE)
    client.publish_follows([Follow("me", "troll")], context="blocks", wait=True)
    client.erase(items=[2], wait=True)
    client.publish([Event("a", 0), Event("troll", 1), Event("a", 2)], wait=True)
    assert items(client) == notified(client) == [0]


def steady_problems(client, seconds=3):
    """Those of every status for a while, which must all be the same."""
    seen, deadline = set(), time.monotonic() + seconds
    while time.monotonic() < deadline:
        seen.add(tuple(client.status().problems))
        time.sleep(0.03)
    [problems] = seen
    return problems


def test_the_least_rights_are_enough_with_scram_over_tls(serve, principal, tmp_path):
    assert "FAILED" not in principal.check()
    with closing(KafkaLog(principal.kafka.address, {}, 1)) as log:
        assert not any(log.ends(f"{principal.name}.{t}")[0] for t in ("engagements", "out.live"))
    _, client = serve(config=principal.config())
    use_every_feature(client)
    assert "3 records: 3 events" in run("preview", "--config", tmp_path / "settings.toml")
    assert not steady_problems(client, 1)


def test_rights_to_the_catalog_are_needed_only_if_the_settings_have_it(serve, principal):
    """The topics exist, as when another team on the broker uses the catalog."""
    for part in ("items", "accounts"):
        create_topic(principal.kafka.address, f"recservice.catalog.{part}")
    assert "recservice.catalog." not in principal.check()
    failed = [line for line in principal.check("[catalog]", 1).splitlines() if "FAILED" in line]
    assert ["recservice.catalog." in line for line in failed] == [True, True]
    _, client = serve(config=principal.config())
    use_every_feature(client)
    assert not steady_problems(client, 1)
    assert (client.status().ready, list(client.status().catalog)) == (True, [])


def test_a_proxy_that_may_not_write_the_catalog_shows_a_problem(principal, zookeeper, tmp_path):
    for part in ("items", "accounts"):
        create_topic(principal.kafka.address, f"{principal.name}.{part}", 1, {"retention.ms": "-1"})
        principal.grant(part, "READ", "DESCRIBE_CONFIGS")
    file, port = tmp_path / "cluster.toml", free_port()
    file.write_text(principal.config("replicas = 1") + own_catalog_topics(principal.name))
    flags = "--config", file, "--zookeeper", zookeeper, "--cluster", uuid.uuid4().hex
    command = *RECSERVICE, "proxy", "--listen", f"127.0.0.1:{port}", *flags
    with (
        start_server(tmp_path / "snapshots", tmp_path / "data", *flags, command="node"),
        Process(port, tmp_path / "proxy.log", *command) as proxy,
        Client(proxy.address) as client,
    ):
        client.wait_until_ready()
        with pytest.raises(UnavailableError, match="Grant its principal Write"):
            client.publish_items([ItemRecord(1, hidden=True)])
        assert "cannot be written to" in problem(client, f"topic {principal.name}.items")


def test_the_check_names_each_right_that_is_missing(principal):
    for topic, operations in LEAST_RIGHTS.items():
        for operation in operations:
            principal.revoke(topic, operation)
            [failed] = [line for line in principal.check(status=1).splitlines() if "FAILED" in line]
            assert f"{principal.name}.{topic}" in failed
            assert f"principal {operation.title().replace('_', '')} on" in failed
            principal.grant(topic, operation)
    for topic, operations in LEAST_RIGHTS.items():
        principal.revoke(topic, *operations)
    assert principal.check(status=1).count("not authorized") == len(LEAST_RIGHTS)


def test_the_check_tells_whether_a_missing_topic_can_be_created(principal):
    top = f'[graphs.more]\ntopic = "{principal.name}.more"'
    principal.grant("more", "READ", "WRITE")
    assert "Grant its principal Create" in principal.check(top, status=1)
    principal.grant("more", "CREATE")
    assert "will be created" in principal.check(top)
    assert f"{principal.name}.more" not in principal.kafka.admin.list_topics(timeout=30).topics


def test_a_lost_right_to_read_blocks_is_one_steady_problem(serve, principal):
    server, client = serve(config=principal.config())
    client.publish([Event("troll", 1)], wait=True)
    principal.revoke("blocks", "READ")
    problem(client, "not authorized")
    with (
        Client(server.address, timeout_s=2) as hasty,
        pytest.raises(RecServiceError, match="principal Read"),
    ):
        hasty.publish_follows([Follow("me", "troll")], context="blocks", wait=True)
    [only] = steady_problems(client, 11)  # By then a stall would be reported as well.
    assert f"{principal.name}.blocks" in only
    principal.grant("blocks", "READ")
    eventually(lambda: not items(client) and not client.status().problems)


def test_a_principal_that_may_write_nothing_reads_and_is_told_why(serve, principal):
    for topic in LEAST_RIGHTS:
        principal.revoke(topic, "WRITE")
    server, client = serve(config=principal.config())
    produce(principal.kafka.address, f"{principal.name}.engagements", [b'{"user":"a","item":1}'])
    client.publish([], wait=True)
    assert (items(client), list(client.status().problems)) == ([1], [])
    for _ in range(3):
        with pytest.raises(UnavailableError, match="Grant its principal Write"):
            publish(client, 2, 3)
    problem(client, "not authorized")
    assert len(steady_problems(client)) == server.log.read_text().count("ERROR") == 1
    principal.grant("engagements", "WRITE")
    eventually(lambda: not client.status().problems)
    publish(client, 2, 3, wait=True)
    assert items(client) == [1, 2]


def test_candidates_wait_for_the_right_to_write_them(serve, principal):
    principal.revoke("out.", "WRITE")
    _, client = serve(config=principal.config())
    client.add_standing_query(LIVE)
    publish(client, 0, 3)
    assert "Grant its principal Write" in problem(client, "standing query live")
    principal.grant("out.", "WRITE")
    assert notified(client) == [0, 1, 2]


def test_a_topic_that_may_not_be_described_is_not_called_missing(serve, principal):
    principal.revoke("engagements", "READ", "WRITE")
    _, client = serve(config=principal.config(), ready=False)
    assert "not authorized" in problem(client, "graph engagements")
    principal.grant("engagements", "READ")
    client.wait_until_ready()


def test_mutual_tls(serve, secured, principal, tmp_path):
    identity = secured.authority.issue_cert("client.test", common_name=principal.name)
    write_identity(identity, tmp_path / "client.pem")
    principal.address = principal.kafka.address_of("MUTUAL")
    principal.settings = {"security.protocol": "SSL", "ssl.ca.location": "ca.pem"}
    assert "certificate" in principal.check(status=1)
    principal.settings |= dict.fromkeys(
        ["ssl.certificate.location", "ssl.key.location"], "client.pem"
    )
    use_every_feature(serve(config=principal.config())[1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sasl.password": "wrong"}, "invalid credentials"),
        ({"ssl.ca.location": "other.pem"}, "certificate verify failed"),
        ({"security.protocol": "PLAINTEXT"}, "If that port wants TLS"),
        ({"security.protocol": "SSL"}, "If that port wants TLS or SASL"),
    ],
)
def test_a_failed_handshake_names_its_cause(serve, principal, tmp_path, change, cause):
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    principal.settings |= change
    _, client = serve(config=principal.config(), ready=False)
    problem(client, cause)
    for _ in range(20):
        assert all(cause in each for each in client.status().problems)
        time.sleep(0.1)


def unsigned_token(config):
    """A token provider. The broker's default validator takes such tokens, and heeds `exp`."""
    name, switch = config.split(" ", 1)
    if not Path(switch).exists():
        raise PermissionError("the role cannot be assumed")
    claims = {"sub": name, "iat": int(time.time()), "exp": int(time.time()) + 4}
    parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
    token = "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)
    return token, claims["exp"]


def test_a_token_provider_is_asked_again_and_its_failure_is_named(serve, principal, tmp_path):
    switch = tmp_path / "tokens-are-given"
    principal.address = principal.kafka.address_of("OAUTH")
    principal.settings = {
        "security.protocol": "SASL_PLAINTEXT",
        "sasl.mechanism": "OAUTHBEARER",
        "sasl.oauthbearer.config": f"{principal.name} {switch}",
    }
    assert "cannot be loaded" in principal.check('kafka_token_provider = "no:such"', status=1)
    provider = f'kafka_token_provider = "{__name__}:unsigned_token"'
    _, client = serve(config=principal.config(provider), ready=False)
    problem(client, "raised PermissionError: the role cannot be assumed")
    switch.touch()
    client.wait_until_ready()
    time.sleep(5)  # The first tokens expire.
    use_every_feature(client)


def test_a_quota_is_named(principal, tmp_path):
    admin = [
        *java("kafka", 128),
        "org.apache.kafka.tools.ConfigCommand",
        "--alter",
        "--bootstrap-server",
    ]
    quota = ["--add-config", "producer_byte_rate=10000", "--user", principal.name]
    subprocess.run([*admin, principal.kafka.address, *quota], check=True, capture_output=True)
    settings = principal.settings | {"ssl.ca.location": str(tmp_path / "ca.pem")}
    with (
        closing(KafkaLog(principal.address, settings, 1)) as log,
        pytest.raises(UnavailableError, match="A quota throttles this client"),
    ):
        log.append(f"{principal.name}.engagements", texts_from_list([b"x" * 500_000] * 6), 4)
