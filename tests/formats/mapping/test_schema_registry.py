"""The registry's settings, its cache, and what decoding does when it cannot answer."""

import base64
import logging
import ssl
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import trustme

from recservice.errors import InvalidInputError, UnavailableError
from recservice.formats.decoding import Decoder
from recservice.formats.mapping.parsers import schema_registry
from recservice.formats.mapping.parsers.schema_registry import (
    EMPTY_REGISTRY_WAIT_S,
    UNKNOWN_SCHEMA_WAIT_S,
    SchemaRegistry,
)
from recservice.formats.mapping.settings import FieldMapping
from recservice.kernels.texts import texts_from_list
from recservice.settings.loading import load_settings
from tests.fake_registry import FakeRegistry, header, record
from tests.support import eventually
from tools.processes import free_port

LIKE, BODY = record(u="string", i="long"), b"\6ada\2"
PASSWORD = "hunter2"


@pytest.fixture
def fake():
    with FakeRegistry() as running:
        yield running


class Reading:
    """A decoder whose clock the test moves."""

    def __init__(self, url, settings=None):
        self.now_s = 0
        self.registry = SchemaRegistry(url, settings or {}, lambda: self.now_s)
        self._decoder = Decoder(0, False, FieldMapping(user="u", item="i"), self.registry)

    def decode(self, *headers):
        """How many events there are, and the reasons of the bad records."""
        values = texts_from_list([each + BODY for each in headers])
        decoded = self._decoder.decode(values, np.zeros(len(headers), np.int64))
        return len(decoded.weights), decoded.reasons

    def waits(self, *headers, because):
        with pytest.raises(UnavailableError, match=because) as raised:
            self.decode(*headers)
        return raised.value


def settings_of(tmp_path, toml, **variables):
    (tmp_path / "settings.toml").write_text(toml)
    return load_settings({}, variables, tmp_path / "settings.toml")


def test_a_known_schema_needs_no_registry(fake):
    reading, like = Reading(fake.url), fake.add(LIKE)
    assert reading.decode(like, like) == (2, {})
    fake.reply = 503, b""
    assert reading.decode(like) == (1, {})
    assert fake.requests == ["/schemas/ids/1"]


def test_the_cache_drops_the_schema_that_was_used_longest_ago(fake, monkeypatch):
    monkeypatch.setattr(schema_registry, "MAX_CACHED_SCHEMAS", 2)
    reading, headers = Reading(fake.url), [fake.add(LIKE) for _ in range(3)]
    assert reading.decode(*headers) == (3, {})
    assert reading.decode(headers[2]) == reading.decode(headers[0]) == (1, {})
    assert fake.requests[3:] == ["/schemas/ids/1"]


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (500, {"error_code": 40403}, "failed with HTTP 500"),
        (429, b"", "failed with HTTP 429"),
        (401, {"error_code": 401}, "refused access"),
        (403, {"error_code": 40301}, "refused access"),
        (404, b"<html>", "HTTP 404. Check that schema_registry is"),
        (404, {"error_code": 404}, "HTTP 404. Check that schema_registry is"),
        (302, b"", "HTTP 302"),
        (200, b"<html>", "makes no sense"),
        (200, b"", "makes no sense"),
        (200, {}, "makes no sense"),
        (200, {"schema": "<html>"}, "makes no sense"),
    ],
)
def test_only_a_proper_answer_ends_the_wait(fake, status, body, cause):
    reading, like = Reading(fake.url), fake.add(LIKE)
    fake.reply = status, body
    for reading.now_s in (0, 1000, 2000):
        reading.waits(like, because=cause)
    with pytest.raises(UnavailableError, match=cause):
        reading.registry.probe()
    fake.reply = None
    reading.registry.probe()
    assert reading.decode(like) == (1, {})


def test_a_registry_that_is_away_is_named_with_the_cause():
    url = f"http://127.0.0.1:{free_port()}"
    Reading(url).waits(header(1), because=f"{url} cannot be reached .Connection refused")


def test_a_hung_registry_is_given_up_on_and_delays_no_known_schema(fake):
    reading, known, new = Reading(fake.url, {"timeout": 1}), fake.add(LIKE), fake.add(LIKE)
    reading.decode(known)
    fake.awake.clear()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(reading.waits, new, because="did not answer")
        eventually(lambda: "/schemas/ids/2" in fake.requests)
        assert reading.decode(known) == (1, {})
        waiting.result()
    fake.awake.set()
    assert reading.decode(new) == (1, {})


def test_a_schema_that_arrives_too_late_serves_the_next_attempt(fake):
    settings = {"timeout": 0.2, "max.retries": 1000, "retries.max.wait.ms": 10}
    reading, like = Reading(fake.url, settings), fake.add(LIKE)
    fake.awake.clear()
    reading.waits(like, because="did not answer within 1.2 s")
    fake.awake.set()
    eventually(lambda: all(each.name != "schema-registry" for each in threading.enumerate()))
    fake.reply = 503, b""
    assert reading.decode(like) == (1, {})


def test_the_second_url_is_used_while_the_first_is_away(fake):
    reading = Reading(f"http://127.0.0.1:{free_port()}, {fake.url}")
    assert reading.decode(fake.add(LIKE)) == (1, {})


def test_a_schema_that_appears_during_the_wait_loses_no_record(fake):
    reading, known = Reading(fake.url), fake.add(LIKE)
    for reading.now_s in (0, UNKNOWN_SCHEMA_WAIT_S - 1):
        reading.waits(known, header(2), because="has no schema 2")
    assert reading.decode(known, fake.add(LIKE)) == (2, {})


def test_unknown_ids_wait_once_together_and_are_read_if_they_are_given_out_later(fake):
    reading, known = Reading(fake.url), fake.add(LIKE)
    reading.waits(header(2), known, header(3), because="has no schema")
    reading.now_s = UNKNOWN_SCHEMA_WAIT_S
    reasons = {0: "the schema registry has no schema 2", 2: "the schema registry has no schema 3"}
    assert reading.decode(header(2), known, header(3)) == (1, reasons)
    assert reading.decode(header(2)) == (0, {0: reasons[0]})
    assert reading.decode(fake.add(LIKE)) == (1, {})


def test_time_in_an_outage_does_not_count_towards_the_wait(fake):
    reading, _ = Reading(fake.url), fake.add(LIKE)
    reading.waits(header(2), because="has no schema 2")
    fake.reply = 503, b""
    reading.waits(header(2), because="503")
    fake.reply, reading.now_s = None, UNKNOWN_SCHEMA_WAIT_S
    reading.waits(header(2), because="has no schema 2")


def test_an_empty_registry_is_given_longer(fake):
    reading = Reading(fake.url)
    for reading.now_s in (0, EMPTY_REGISTRY_WAIT_S - 1):
        reading.waits(header(1), because="has no schema 1")
    reading.now_s = EMPTY_REGISTRY_WAIT_S
    assert reading.decode(header(1))[1].keys() == {0}


def test_a_missing_reference_is_like_a_missing_schema(fake):
    reading, like = Reading(fake.url), fake.add(LIKE, references=["gone"])
    reading.waits(like, because="reference in schema 1")
    reading.now_s = UNKNOWN_SCHEMA_WAIT_S
    assert "reference in schema 1" in reading.decode(like)[1][0]


def test_an_impossible_id_is_bad_at_once(fake):
    assert "4294967295" in Reading(fake.url).decode(header(2**32 - 1))[1][0]
    assert not fake.requests


def test_the_wait_can_be_turned_off(fake):
    reading = Reading(fake.url)
    reading.registry.waits_for_unknown_schemas = False
    assert reading.decode(header(1)) == (0, {0: "the schema registry has no schema 1"})


def test_graphs_and_contexts_share_a_registry_that_loading_does_not_call(fake, tmp_path):
    toml = """
        graphs.likes = { topic = "likes", mapping = { user = "u", item = "i" } }
        contexts.follows = { topic = "follows", mapping = { user = "u", influencer = "i" } }
    """
    assert settings_of(tmp_path, toml).registry is None
    settings = settings_of(tmp_path, toml, RECSERVICE_SCHEMA_REGISTRY=fake.url)
    assert not fake.requests
    values = texts_from_list([fake.add(LIKE) + BODY])
    for source in (settings.graph_stream("likes"), settings.context_stream("follows")):
        assert len(source.decoder.decode(values, np.zeros(1, np.int64)).weights) == 1
    assert len(fake.requests) == 1


@pytest.mark.parametrize("is_in_url", [True, False])
def test_a_password_reaches_the_registry_and_nothing_else(fake, tmp_path, caplog, is_in_url):
    caplog.set_level(logging.DEBUG)
    variables = {"RECSERVICE_SCHEMA_REGISTRY_SETTINGS__MAX_RETRIES": "0"}
    url = fake.url.replace("//", f"//ada:{PASSWORD}%2F@") if is_in_url else fake.url
    if not is_in_url:
        variables["RECSERVICE_SCHEMA_REGISTRY_SETTINGS__BASIC_AUTH_USER_INFO"] = f"ada:{PASSWORD}/"
    settings = settings_of(tmp_path, f'schema_registry = "{url}"', **variables)
    fake.reply = 401, {"error_code": 401, "message": f"{PASSWORD} is wrong"}
    with pytest.raises(UnavailableError, match="refused access") as raised:
        settings.registry.probe()
    assert base64.b64decode(fake.authorization.split()[1]) == f"ada:{PASSWORD}/".encode()
    shown = [*traceback.format_exception(raised.value), caplog.text, repr(settings)]
    assert PASSWORD not in "".join(shown)


def test_a_token_that_cannot_be_sent_is_not_quoted(fake):
    settings = {
        "bearer.auth.credentials.source": "STATIC_TOKEN",
        "bearer.auth.token": f"{PASSWORD}\n",
        "bearer.auth.logical.cluster": "a",
        "bearer.auth.identity.pool.id": "b",
    }
    assert PASSWORD not in str(Reading(fake.url, settings).waits(header(1), because="registry"))


@pytest.mark.parametrize(
    ("url", "setting", "fault"),
    [
        (f"ada:{PASSWORD}@127.0.0.1", "", "must be a URL"),
        (f"http://ada:{PASSWORD}/x@127.0.0.1", "", "percent-encode"),
        (f"http://ada:1/{PASSWORD}@127.0.0.1", "", "percent-encode"),
        (f"http://ada:1#{PASSWORD}@127.0.0.1", "", "percent-encode"),
        (f"http://ada:{PASSWORD}@127.0.0.1", 'basic.auth.user.info = "a:b"', "two different"),
        ("http://127.0.0.1", f'basic.auth.user.info = "{PASSWORD}"', "in the form"),
        ("http://127.0.0.1", f'basic.auth.password = "{PASSWORD}"', "basic.auth.password"),
        ("http://127.0.0.1", f'proxy = "http://ada:{PASSWORD}/@127.0.0.1"', "proxy must be"),
        ("http://127.0.0.1", f'timeout = "{PASSWORD}"', "timeout must be a number"),
        ("http://127.0.0.1", 'ssl.ca.location = "missing.pem"', "No such file"),
        ("http://127.0.0.1", 'url = "http://127.0.0.1"', "as schema_registry instead"),
    ],
)
def test_wrong_settings_are_explained_without_their_values(tmp_path, url, setting, fault):
    with pytest.raises(InvalidInputError, match=fault) as raised:
        settings_of(tmp_path, f'schema_registry = "{url}"\n[schema_registry_settings]\n{setting}')
    assert PASSWORD not in str(raised.value).replace(str(tmp_path), "")


def test_mutual_tls_with_files_beside_the_settings(tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.configure_trust(tls)
    tls.verify_mode = ssl.CERT_REQUIRED
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("ada").private_key_and_cert_chain_pem.write_to_path(tmp_path / "ada.pem")
    with FakeRegistry(tls) as fake:
        toml = f'schema_registry = "{fake.url}"\n[schema_registry_settings]\n'
        with pytest.raises(UnavailableError, match="certificate verify failed"):
            settings_of(tmp_path, toml).registry.probe()
        toml += 'ssl.ca.location = "ca.pem"\nssl.certificate.location = "ada.pem"'
        settings_of(tmp_path, toml).registry.probe()


@pytest.mark.parametrize("module", ["fastavro", "cachetools"])
def test_without_the_extra_only_a_registry_is_refused(tmp_path, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert settings_of(tmp_path, "").registry is None
    with pytest.raises(InvalidInputError, match=r"pip install 'recservice\[avro\]'"):
        settings_of(tmp_path, 'schema_registry = "http://127.0.0.1"')
