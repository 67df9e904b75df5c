"""The coordinator of a cluster: a znode for each entry, under /recservice/NAME/FOLDER."""

import json
import ssl
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from kazoo.exceptions import (
    BadVersionError,
    NodeExistsError,
    NoNodeError,
    RolledBackError,
    RuntimeInconsistency,
)

from recservice.cluster.coordinator import (
    FORMAT_VERSION,
    Change,
    Document,
    Entry,
    Folder,
    format_version_for,
)
from recservice.cluster.zookeeper.session import Session
from recservice.cluster.zookeeper.znodes import PARENT, ZnodeSetup, needing
from recservice.errors import DamagedFileError, InvalidInputError

# ZooKeeper answers a request of over 1 MiB by dropping the connection.
MAX_COMMIT_BYTES = 1_000_000

_CONFLICTS = (BadVersionError, NodeExistsError, NoNodeError)
_ROLLED_BACK = (RolledBackError, RuntimeInconsistency)  # The other changes of a failed commit.


class ZooKeeperCoordinator:
    """Connects in the background. The first call that reaches ZooKeeper creates the znodes."""

    def __init__(
        self,
        servers: str,
        cluster: str,
        timeout_s: float,
        login: str | None = None,
        *,
        sasl_mechanism: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        """With a `login` of USER:PASSWORD, no one else may read or write the cluster's znodes.

        The login uses the `digest` scheme, unless there is a `sasl_mechanism`.
        """
        self._root, self._is_set_up = f"{PARENT}/{cluster}", False
        self._watching, self._changed = threading.Lock(), threading.Event()
        self._watched_folders: set[Folder] = set()
        self._caches: dict[Folder, tuple[int, dict[str, Entry]]] = {}
        """For each watched folder, the connection on which it was read, and its entries."""
        self._outdated: set[str] = set()
        """The paths that have changed since they were cached."""
        self._session = Session(servers, timeout_s, login, sasl_mechanism, tls, self.wake)
        self._client, self._result = self._session.client, self._session.result

    def _on_change(self, event: Any) -> None:
        if event.path:
            self._outdated.add(event.path)
        self.wake()

    def session_epoch(self) -> int | None:
        return self._session.session_epoch()

    @contextmanager
    def _calling(self) -> Iterator[None]:
        with self._session.calling():
            if not self._is_set_up:
                ZnodeSetup(self._session, self._root, dry_run=False).run()
                self._is_set_up = True
            yield

    def probe(self) -> None:
        """Raise the UnavailableError that a start would meet, if any. Nothing is written."""
        self._session.wait_until_connected()
        with self._session.calling():
            self._session.sync()
            ZnodeSetup(self._session, self._root, dry_run=True).run()

    def _path(self, *parts: str) -> str:
        return "/".join((self._root, *parts))

    def read(self, folder: Folder, names: Collection[str] | None = None) -> Mapping[str, Entry]:
        with self._calling():
            self._session.sync()
            return self._entries(folder, self._names(folder) if names is None else names)

    def _names(self, folder: Folder, watch: Callable[[Any], None] | None = None) -> list[str]:
        path = self._path(folder)
        with needing(self._session, "READ", path):
            return list(self._result(self._client.get_children_async(path, watch)))

    def _entries(
        self, folder: Folder, names: Collection[str], watch: Callable[[Any], None] | None = None
    ) -> dict[str, Entry]:
        asked = {name: self._client.get_async(self._path(folder, name), watch) for name in names}
        entries = {}
        for name, pending in asked.items():
            path = self._path(folder, name)
            with suppress(NoNodeError), needing(self._session, "READ", path):
                data, stat = self._result(pending)
                session, _ = self._client.client_id or (None, None)
                value = _decode(data, path)
                entries[name] = Entry(value, stat.version, stat.ephemeralOwner == session)
        return entries

    def watched(self, folder: Folder) -> Mapping[str, Entry]:
        with self._watching, self._calling():
            self._watched_folders.add(folder)
            connection = self._session.connection
            # The folder leaves the cache for now, so that after an error all of it is read again.
            cached_on, entries = self._caches.pop(folder, (None, {}))
            entries = entries if cached_on == connection else {}
            names: Collection[str] = entries.keys()
            if self._take_outdated(folder) or cached_on != connection:
                names = self._names(folder, self._on_change)
            stale = {n for n in names if self._take_outdated(folder, n) or n not in entries}
            if stale or len(names) != len(entries):
                kept = {name: entries[name] for name in names if name not in stale}
                entries = kept | self._entries(folder, stale, self._on_change)
            self._caches[folder] = connection, entries
            return entries

    def _take_outdated(self, *parts: str) -> bool:
        path = self._path(*parts)
        if path not in self._outdated:
            return False
        self._outdated.remove(path)
        return True

    def commit(self, *changes: Change) -> bool:
        with self._calling():
            transaction, size = self._client.transaction(), 0
            for folder, name, value, version in changes:
                format_version = format_version_for([name] if folder is Folder.CLUSTER else [])
                path, data = self._path(folder, name), _encode(value or {}, format_version)
                size += len(path) + len(data)
                if value is None:
                    transaction.delete(path, version)
                elif version is None:
                    transaction.create(path, data, ephemeral=folder.is_ephemeral)
                else:
                    transaction.set_data(path, data, version)
            if size > MAX_COMMIT_BYTES:
                raise InvalidInputError(
                    f"{path} would take {size:,} bytes; ZooKeeper holds {MAX_COMMIT_BYTES:,}."
                )
            outcomes = self._result(transaction.commit_async())
            failures = [each for each in outcomes if isinstance(each, Exception)]
            for change, failure in zip(changes, failures, strict=False):  # All fail, or none.
                if not isinstance(failure, _CONFLICTS + _ROLLED_BACK):
                    with needing(self._session, *self._permission_for(change)):
                        raise failure
        for folder, name, *_ in changes:  # So that `watched` shows it at once.
            if folder in self._watched_folders:
                self._outdated.update((self._path(folder), self._path(folder, name)))
        return not failures

    def _permission_for(self, change: Change) -> tuple[str, str]:
        """The permission that the change needs, and the znode whose ACL must grant it."""
        if change.value is None:
            return "DELETE", self._path(change.folder)
        if change.version is None:
            return "CREATE", self._path(change.folder)
        return "WRITE", self._path(change.folder, change.name)

    def wait(self, timeout_s: float) -> None:
        self._changed.wait(timeout_s)
        self._changed.clear()

    def wake(self) -> None:
        self._changed.set()

    def close(self) -> None:
        self._session.close()


def _encode(value: Document, format_version: int) -> bytes:
    return json.dumps({"format_version": format_version, **value}, separators=(",", ":")).encode()


def _decode(data: bytes, path: str) -> Document:
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        value: Document = json.loads(data)
        if (found := value.pop("format_version")) in range(1, FORMAT_VERSION + 1):
            return value
        raise DamagedFileError(
            f"The znode {path} has format version {found}; this release reads {FORMAT_VERSION}."
        )
    raise DamagedFileError(f"The znode {path} was not written by RecService. Delete it.")
