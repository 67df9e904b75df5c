from datetime import timedelta

import pytest

from recservice import Client
from recservice.errors import InvalidInputError
from recservice.settings.loading import load_settings
from recservice.settings.security import SecuritySettings


def test_flags_beat_variables_which_beat_the_file(tmp_path):
    file = tmp_path / "settings.toml"
    file.write_bytes(
        b'\xef\xbb\xbflisten = "127.0.0.1:1"\r\nkafka = "file:1"\r\ndata = "d"\r\n'
        b'[kafka_settings]\nsasl.username = "ada"\n"security.protocol" = "SSL"\n'
        b'[graphs.tags]\nmax_events = 5\nmax_age = "1d12h"\n'
    )
    variables = {
        "RECSERVICE_LISTEN": "127.0.0.1:2",
        "RECSERVICE_KAFKA": "variable:1",
        "RECSERVICE_GRAPHS__TAGS__MAX_EVENTS": "6",
        "RECSERVICE_KAFKA_SETTINGS__SASL_PASSWORD": "007",
        "RECSERVICE_SERVER": "for the client",
    }
    settings = load_settings({"listen": "127.0.0.1:3", "kafka": None}, variables, file)
    assert (settings.listen, settings.kafka) == ("127.0.0.1:3", "variable:1")
    assert (settings.data, settings.snapshots) == (tmp_path / "d", "snapshots")
    assert settings.kafka_settings == {
        "sasl.username": "ada",
        "sasl.password": "007",
        "security.protocol": "SSL",
    }
    assert (settings.graphs["tags"].max_events, settings.graphs["tags"].max_age) == (
        6,
        timedelta(hours=36),
    )
    assert settings.graph_stream("engagements").topic.name == "recservice.events.engagements"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lisen = 1", "lisen is not a setting. Known there: .*snapshots, data, listen"),
        ("[graphs.g]\nage = 1", "graphs.g.age is not a setting. Known there: topic"),
        ("[graphs.g]\nmax_age = 10", "graphs.g.max_age: '10' is not a span"),
        ("[graphs.g]\nmax_events = 0", "graphs.g.max_events: Input should be greater"),
        ('[graphs."../g"]', "cannot name a graph"),
        ('[graphs.g]\ntopic = "recservice.erasures"', "is for erasures, and for events"),
        ('[graphs.g]\ntopic = "recservice.contexts.follows"', "is for context follows, and for"),
        ('[contexts.c]\ntopic = "recservice.candidates.c"', "which is for candidates"),
        ("[contexts.c]\nblocks = true", "contexts.c.blocks is not a setting. Known there: topic"),
        ('[graphs.g.mapping]\nuser = "a"\nitem = "b"', "graphs.g.mapping: it needs the topic"),
        ('[graphs.g.mapping]\nuser = "a"\nitm = "b"', "itm is not a setting. Known there: user"),
        ('listen = "7470"', "listen: '7470' is not HOST:PORT"),
        ("listen = ", "not valid TOML"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InvalidInputError, match=message):
        load_settings({}, {}, tmp_path / "s.toml")


# Without one of these, a server refuses more callers rather than fewer.
HARMLESS = {"allow_unauthenticated"} | {
    f"{role}_token{form}" for role in ("read", "write") for form in ("", "_file")
}


@pytest.mark.parametrize(
    "name",
    [
        *sorted(SecuritySettings.model_fields.keys() - HARMLESS),
        "config",
        "read_only",
        "tls__cert_file",
        "tls__client_ca_file",
        "node_tls__ca_file",
        "zookeeper_tls__ca_file",
        "contexts__blocks__excluding",
        "erasures__topic",
        "graphs__posts__max_age",
        "kafka_settings__security_protocol",
        "kafka_settings__ssl_ca_location",
        "schema_registry_settings__ssl_ca_location",
    ],
)
def test_an_empty_variable_turns_no_protection_off(name):
    variable = f"RECSERVICE_{name.upper()}"
    with pytest.raises(InvalidInputError, match=f"{variable} is empty"):
        load_settings({}, {variable: ""}, None)


def test_an_empty_variable_that_loses_nothing_counts_as_unset(tmp_path):
    file = tmp_path / "s.toml"
    file.write_text('admin_token = "a"\nread_only = true\n')
    names = [*HARMLESS, "zone", "http", "kafka_settings__sasl_password"]
    names += ["config", "admin_token_file", "read_only"]
    variables = {f"RECSERVICE_{name.upper()}": "" for name in names}
    assert load_settings({}, variables, file) == load_settings({}, {}, file)
    file.write_text('admin_token = "a"\nread_only = false\n')
    for variable in ("RECSERVICE_ADMIN_TOKEN", "RECSERVICE_READ_ONLY"):
        with pytest.raises(InvalidInputError, match=f"{variable} is empty"):
            load_settings({}, {variable: ""}, file)


@pytest.mark.parametrize("name", ["CA_FILE", "CERT_FILE", "KEY_FILE", "SERVER_NAME"])
def test_an_empty_variable_does_not_put_a_clients_token_in_the_clear(name, monkeypatch):
    monkeypatch.setenv(f"RECSERVICE_{name}", "")
    with pytest.raises(InvalidInputError, match=f"RECSERVICE_{name} is empty"):
        Client("127.0.0.1:1")


def test_nor_does_an_empty_file_of_authorities(tmp_path):
    (tmp_path / "ca").touch()
    with pytest.raises(InvalidInputError, match="ca_file has no certificate"):
        Client("127.0.0.1:1", ca_file=tmp_path / "ca")
