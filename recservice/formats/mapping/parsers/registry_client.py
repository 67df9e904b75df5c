"""Calls to a schema registry, with every failure sorted into "no such schema" or "no answer"."""

import json
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.error import OAuthTokenError, SchemaRegistryError

from recservice.errors import InvalidInputError, UnavailableError
from recservice.formats.mapping.parsers.registry_settings import client_configuration

# The registry's own codes for no such subject, version and schema. A wrong URL gives 404 too, but
# never with one of these.
_NOT_FOUND_CODES = (40401, 40402, 40403)
_MAX_REFERENCES = 1000
_MAX_CALLS_AT_ONCE = 32


class NoSuchSchemaError(Exception):
    """The registry answered that it lacks a schema, or one that the schema refers to."""


class FetchedSchema(NamedTuple):
    kind: str
    """AVRO, JSON or PROTOBUF."""
    text: str
    references: list[str]
    """For Avro, the schemas that this one refers to, directly or not, with dependencies first."""


class _MalformedReplyError(Exception):
    """A reply has the wrong shape."""


class RegistryClient:
    """Fetches schemas. Any thread may call it.

    The constructor calls no server, and may raise InvalidInputError. Each method raises
    UnavailableError if the registry gives no proper answer in time.
    """

    def __init__(self, urls: str, settings: Mapping[str, Any]) -> None:
        configuration = client_configuration(urls, settings)
        self.url: str = configuration["url"]
        self._wait_s: float = configuration["timeout"] * (self.url.count(",") + 1) + 1
        self._lock = threading.Lock()
        self._calls: dict[object, Future[Any]] = {}
        try:
            self._client = SchemaRegistryClient(configuration)
        except OSError as error:
            raise InvalidInputError(
                "schema_registry_settings: the files named by ssl.*.location must be readable and "
                f"in PEM, and an encrypted key needs its ssl.key.password: {error.strerror}."
            ) from None
        except (TypeError, ValueError) as error:  # These errors quote keys, but never values.
            raise InvalidInputError(f"schema_registry_settings: {error}.") from None

    def fetch[T](self, schema_id: int, keep: Callable[[FetchedSchema], T]) -> T:
        """Fetch a schema, and return `keep(schema)`. Raises NoSuchSchemaError if there is none.

        `keep` is called even if the schema arrives after this call has timed out, as one with many
        references may. So the schema is cached for the next attempt.
        """
        return self._call(schema_id, lambda: keep(self._fetch(schema_id)))

    def has_schemas(self) -> bool:
        return self._call("subjects", self._has_schemas)

    def _call[T](self, key: object, request: Callable[[], T]) -> T:
        """Runs the request in a thread of its own, which callers with the same key share.

        The client's timeout covers neither a host's lookup nor a reply that arrives slowly.
        """
        with self._lock:
            if key not in self._calls and len(self._calls) < _MAX_CALLS_AT_ONCE:
                self._calls[key] = started = Future[T]()
                arguments = key, request, started
                threading.Thread(None, self._run, "schema-registry", arguments, daemon=True).start()
            call: Future[T] | None = self._calls.get(key)
        if call is None or not wait([call], self._wait_s).done:
            raise self._unavailable(f"did not answer within {self._wait_s:g} s")
        return call.result()

    def _run[T](self, key: object, request: Callable[[], T], call: Future[T]) -> None:
        try:
            report = partial(call.set_result, request())
        except NoSuchSchemaError as error:
            report = partial(call.set_exception, error)
        except Exception as error:  # The client passes on whatever its own libraries raise.
            report = partial(call.set_exception, self._unavailable(_describe(error)))
        with self._lock:
            del self._calls[key]  # First, so that no later caller is given this older answer.
        report()

    def _unavailable(self, what: str) -> UnavailableError:
        return UnavailableError(f"The schema registry at {self.url} {what}.")

    def _has_schemas(self) -> bool:
        subjects = self._client.get_subjects(limit=1)
        if not isinstance(subjects, list):
            raise _MalformedReplyError
        return bool(subjects)

    def _fetch(self, schema_id: int) -> FetchedSchema:
        wanted = f"schema {schema_id}"
        try:
            schema = self._client.get_schema(schema_id)
            kind, texts = schema.schema_type or "AVRO", list[str]()
            if not (isinstance(kind, str) and isinstance(schema.schema_str, str)):
                raise _MalformedReplyError
            if kind == "AVRO":
                wanted = f"schema for a reference in schema {schema_id}"
                self._add_with_references(schema, texts, set())
        except SchemaRegistryError as error:
            if error.http_status_code == 404 and error.error_code in _NOT_FOUND_CODES:
                raise NoSuchSchemaError(f"has no {wanted}") from None
            raise
        finally:
            self._client.clear_caches()  # Its own cache has no bound, and would keep nonsense.
        return FetchedSchema(kind, schema.schema_str, texts[:-1])

    def _add_with_references(self, schema: Any, texts: list[str], seen: set[object]) -> None:
        json.loads(schema.schema_str)  # A registry holds no Avro schema that is not even JSON.
        for reference in schema.references:
            if (place := (reference.subject, reference.version)) not in seen:
                seen.add(place)
                if len(seen) > _MAX_REFERENCES:
                    raise _MalformedReplyError
                # Records outlive the deletion of their schemas' subjects.
                found = self._client.get_version(*place, deleted=True)
                self._add_with_references(found.schema, texts, seen)
        texts.append(schema.schema_str)


def _is_network_error(error: Exception) -> bool:
    """Compares the class by name, since the client uses either of two HTTP libraries."""
    return any(kind.__name__ == "TransportError" for kind in type(error).__mro__)


def _describe(error: Exception) -> str:
    """A phrase for the error. It quotes no reply or library, as both may repeat credentials."""
    check_url = "Check that schema_registry is the URL of a Confluent-compatible API"
    if isinstance(error, SchemaRegistryError):
        status = error.http_status_code
        if status in (401, 403, 407):
            return f"refused access (HTTP {status}). Check the login in schema_registry_settings"
        if status >= 500 or status in (408, 429):
            return f"failed with HTTP {status}. Check its own log"
        return f"answered HTTP {status}. {check_url}"
    if isinstance(error, OAuthTokenError):
        return "needs an OAuth token, and none was issued. Check the bearer.auth settings"
    if not _is_network_error(error):
        return f"gave a reply that makes no sense. {check_url}"
    if "Timeout" in type(error).__name__:
        return "did not answer in time. Check that it is running"
    cause: BaseException | None = error
    while cause and not isinstance(cause, OSError):
        cause = cause.__cause__ or cause.__context__
    why = getattr(cause, "strerror", None) or type(error).__name__
    return f"cannot be reached ({why}). Check that it is running, and its URL and TLS settings"
