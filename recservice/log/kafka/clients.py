"""Making librdkafka's clients from the settings."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from recservice.errors import InvalidInputError
from recservice.log.kafka.diagnosis import Diagnosis
from recservice.log.kafka.oauth import TokenSource

_CLIENT_DEFAULTS = {
    "client.id": "recservice",
    "reconnect.backoff.max.ms": 1000,
    "allow.auto.create.topics": False,
    # Level 3 hides the warnings about settings that are meant for the other kind of client.
    "log_level": 3,
}
# A client looks for a new leader only after it has given up on the old one. With librdkafka's
# timeout of a minute, a frozen broker would hold it long after Kafka has replaced that broker.
_ADMIN_DEFAULTS = {"socket.timeout.ms": 2000}
_PRODUCER_DEFAULTS = {
    "socket.timeout.ms": 5000,
    "partitioner": "murmur2_random",
    "linger.ms": 2,
    "message.timeout.ms": 30_000,
}
_CONSUMER_DEFAULTS = {
    "socket.timeout.ms": 5000,
    "group.id": "recservice",  # The client requires one, but it never joins the group.
    # A broker answers a fetch as soon as it has a record, so this only sets the idle request rate.
    "fetch.wait.max.ms": 500,
    "fetch.queue.backoff.ms": 10,
    "fetch.error.backoff.ms": 100,
}
# Users may not override these settings. They ensure that no acknowledged record is lost, and that
# no record is skipped silently.
_PRODUCER_FIXED = {"enable.idempotence": True, "acks": "all", "delivery.report.only.error": False}
_CONSUMER_FIXED = {
    "auto.offset.reset": "error",
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
}
_INFO = 6
_FILES = ("ssl.ca", "ssl.certificate", "ssl.key", "ssl.keystore", "ssl.crl")

logger = logging.getLogger("recservice.log.kafka")
# librdkafka logs a lasting fault many times a second. Our errors quote it once.
logger.addFilter(lambda record: not record.getMessage().startswith(("FAIL ", "FATAL ")))


class Clients:
    """Makes clients, which report connection errors to `faults`. Any thread may call it."""

    def __init__(
        self, servers: str, settings: Mapping[str, Any], token_provider: str | None
    ) -> None:
        _check(settings, token_provider)
        self.faults = Diagnosis(servers, str(settings.get("security.protocol", "plaintext")))
        self._settings = {
            **_CLIENT_DEFAULTS,
            **settings,
            "bootstrap.servers": servers,
            "error_cb": self.faults.note_error,
            "throttle_cb": self.faults.note_throttle,
        }
        self._kinds_made: set[object] = set()
        if token_provider:
            self._settings["oauth_cb"] = TokenSource(token_provider, self.faults)

    def admin(self) -> Any:
        return self._make(
            AdminClient, {**_ADMIN_DEFAULTS, **self._settings, "log_level": _INFO}, self.faults
        )

    def producer(self, overrides: Mapping[str, Any]) -> Any:
        return self._make(
            Producer, {**_PRODUCER_DEFAULTS, **self._settings, **overrides} | _PRODUCER_FIXED
        )

    def consumer(self, overrides: Mapping[str, Any]) -> Any:
        return self._make(
            Consumer, {**_CONSUMER_DEFAULTS, **self._settings, **_CONSUMER_FIXED, **overrides}
        )

    def _make(self, kind: Any, settings: Mapping[str, Any], log_to: object = logger) -> Any:
        try:
            client = kind(dict(settings), logger=log_to)
        except KafkaException as error:
            reason = error.args[0].str()
            if (
                kind in self._kinds_made
                or error.args[0].code() == KafkaError.SASL_AUTHENTICATION_FAILED
            ):
                # The settings are valid, so a file or a token is only unavailable for now.
                raise self.faults.error("", f"A new client cannot start: {reason}.") from None
            raise InvalidInputError(f"kafka_settings: {reason}") from None
        self._kinds_made.add(kind)
        return client


def _check(settings: Mapping[str, Any], token_provider: str | None) -> None:
    """Refuse what librdkafka would accept and then fail on, or refuse in obscure words."""
    if fixed := sorted(settings.keys() & (_PRODUCER_FIXED | _CONSUMER_FIXED).keys()):
        raise InvalidInputError(f"kafka_settings: RecService must set {fixed[0]} itself.")
    for key in settings:
        if key.endswith(("_cb", ".cb")) or key in ("logger", "on_commit", "on_delivery"):
            advice = " Name the function in kafka_token_provider." * ("oauth" in key)
            raise InvalidInputError(f"kafka_settings: {key} takes a function, not text.{advice}")
    for key in (f"{name}.location" for name in _FILES):
        if (path := str(settings.get(key, ""))) not in ("", "probe") and not Path(path).exists():
            raise InvalidInputError(
                f"kafka_settings: there is no file {Path(path).absolute()}, which {key} names."
            )
    mechanism = str(settings.get("sasl.mechanism") or settings.get("sasl.mechanisms") or "")
    uses_sasl = "sasl" in str(settings.get("security.protocol", "")).lower()
    wants_token = uses_sasl and mechanism.upper() == "OAUTHBEARER"
    if token_provider and not wants_token:
        raise InvalidInputError(
            'kafka_token_provider needs "sasl.mechanism" = "OAUTHBEARER" in kafka_settings, '
            'and a "security.protocol" of SASL_SSL or SASL_PLAINTEXT.'
        )
    makes_own_tokens = str(settings.get("sasl.oauthbearer.method", "")).lower() == "oidc" or (
        str(settings.get("enable.sasl.oauthbearer.unsecure.jwt", "")).lower() in ("true", "1")
    )
    if wants_token and not (token_provider or makes_own_tokens):
        raise InvalidInputError(
            "kafka_settings: OAUTHBEARER needs a source of tokens. Set kafka_token_provider, "
            'or "sasl.oauthbearer.method" = "oidc".'
        )
