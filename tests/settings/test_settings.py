from datetime import timedelta

import pytest

from recservice.errors import InvalidInputError
from recservice.settings.loading import load_settings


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
