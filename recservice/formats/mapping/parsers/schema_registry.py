"""The schema registry that a team's producers write their schemas to.

Its libraries are the extra `avro`, so they are imported only once a registry is set.
"""

import threading
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

from recservice.errors import InvalidInputError, UnavailableError
from recservice.formats.mapping.parsers.json import parse_json
from recservice.formats.mapping.values import BadRecordError
from recservice.quoting import shorten

if TYPE_CHECKING:
    from recservice.formats.mapping.parsers.registry_client import FetchedSchema

Reader = Callable[[bytes], Any]
"""Parses a record's body, which follows its header, into fields. Raises BadRecordError."""

MAX_CACHED_SCHEMAS = 1000

UNKNOWN_SCHEMA_WAIT_S = 30
"""How long the registry must deny an id before its records count as bad. A replica may lag."""
EMPTY_REGISTRY_WAIT_S = 300
"""The same for a registry without any schema, which may still be loading them."""

_MAX_SCHEMA_ID = 2**31 - 1  # Registries reject a larger id with an error that looks like an outage.
_MAX_DENIED_IDS = 2**17  # More than a batch has records, or a batch could never finish its wait.
_FORGET_DENIAL_S = 3600


class SchemaRegistry:
    """One client and one cache of readers for a whole process. Any thread may call it.

    The constructor calls no server. It raises InvalidInputError for wrong settings or a missing
    extra.
    """

    def __init__(
        self, url: str, settings: Mapping[str, Any], clock: Callable[[], float] = time.monotonic
    ) -> None:
        try:
            import fastavro  # noqa: F401
            from cachetools import LRUCache, TTLCache

            from recservice.formats.mapping.parsers.registry_client import RegistryClient
        except ImportError as error:
            raise InvalidInputError(
                f"schema_registry needs the extra `avro`, and {error.name} is missing. "
                "Run: pip install 'recservice[avro]'"
            ) from None
        self._client = RegistryClient(url, settings)
        self.url = self._client.url
        """The URL without any login, so it is safe to show."""
        self.waits_for_unknown_schemas = True
        """A command that stores nothing, such as a preview, may turn this off."""
        self._clock = clock
        self._lock = threading.Lock()
        self._readers: LRUCache[int, Reader] = LRUCache(MAX_CACHED_SCHEMAS)
        self._denied_since: TTLCache[int, float] = TTLCache(
            _MAX_DENIED_IDS, _FORGET_DENIAL_S, clock
        )

    def probe(self) -> None:
        """Raises UnavailableError unless a registry answers at the URL, and accepts the login."""
        self._client.has_schemas()

    def readers(self, schema_ids: Iterable[int]) -> dict[int, Reader]:
        """A reader for each id of one batch, or UnavailableError if the batch must be tried again.

        An unknown id is asked for anew in each batch, since it may be given out at any moment.
        """
        readers: dict[int, Reader] = {}
        denials: dict[int, str] = {}
        try:
            # All are looked up before any wait, so that a batch waits once for all its unknown ids.
            for schema_id in schema_ids:
                if isinstance(found := self._look_up(schema_id), str):
                    denials[schema_id] = found
                else:
                    readers[schema_id] = found
            wait_s = self._wait_s() if denials else 0
        except UnavailableError:
            with self._lock:
                self._denied_since.clear()  # The registry may be restarting, so waits start anew.
            raise
        self._raise_while_in_doubt(denials, wait_s)
        for schema_id, denial in denials.items():
            readers[schema_id] = partial(_refuse, f"the schema registry {denial}")
        return readers

    def _look_up(self, schema_id: int) -> Reader | str:
        """The schema's reader, or else a phrase that says what the registry lacks."""
        from recservice.formats.mapping.parsers.registry_client import NoSuchSchemaError

        if schema_id > _MAX_SCHEMA_ID:
            return partial(_refuse, f"no schema registry gives out the id {schema_id}")
        with self._lock:
            reader = self._readers.get(schema_id)
        try:
            return reader or self._client.fetch(schema_id, partial(self._keep, schema_id))
        except NoSuchSchemaError as denial:
            return str(denial)

    def _keep(self, schema_id: int, schema: FetchedSchema) -> Reader:
        reader = _reader_for(schema_id, schema)
        with self._lock:
            self._readers[schema_id] = reader
            self._denied_since.pop(schema_id, None)
        return reader

    def _wait_s(self) -> int:
        if not self.waits_for_unknown_schemas:
            return 0
        return UNKNOWN_SCHEMA_WAIT_S if self._client.has_schemas() else EMPTY_REGISTRY_WAIT_S

    def _raise_while_in_doubt(self, denials: Mapping[int, str], wait_s: int) -> None:
        now, doubted = self._clock(), None
        with self._lock:
            for schema_id, denial in denials.items():
                since = self._denied_since.get(schema_id, now)
                self._denied_since[schema_id] = since  # Storing it again renews its time to live.
                if now - since < wait_s:
                    doubted = denial
        if doubted:
            raise UnavailableError(
                f"The schema registry at {self.url} {doubted}. In case the schema is about to "
                f"appear, reading waits for {wait_s} s before it sets such records aside."
            )


def _reader_for(schema_id: int, schema: FetchedSchema) -> Reader:
    from recservice.formats.mapping.parsers.avro import AvroReader

    if schema.kind == "JSON":
        return parse_json
    if schema.kind == "AVRO":
        try:
            return AvroReader(schema_id, schema.text, schema.references).read
        except BadRecordError as why:  # A schema never changes, so waiting would not help.
            return partial(_refuse, str(why))
    remedy = ". Set descriptor_set and message in the mapping" if schema.kind == "PROTOBUF" else ""
    kind = shorten(schema.kind)
    return partial(_refuse, f"its schema {schema_id} is {kind}, not Avro or JSON{remedy}")


def _refuse(reason: str, _body: bytes) -> NoReturn:
    raise BadRecordError(reason)
