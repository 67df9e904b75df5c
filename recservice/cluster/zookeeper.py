"""The coordinator of a cluster: a znode for each entry, under /recservice/NAME/FOLDER."""

import json
import logging
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from kazoo.client import KazooClient
from kazoo.exceptions import (
    BadVersionError,
    KazooException,
    NoAuthError,
    NodeExistsError,
    NoNodeError,
    RolledBackError,
    RuntimeInconsistency,
)
from kazoo.protocol.states import KeeperState
from kazoo.retry import KazooRetry
from kazoo.security import make_acl, make_digest_acl

from recservice.cluster.coordinator import FORMAT_VERSION, Change, Document, Entry, Folder
from recservice.errors import DamagedFileError, InvalidInputError, UnavailableError

# ZooKeeper answers a request of over 1 MiB by dropping the connection.
MAX_COMMIT_BYTES = 1_000_000

_CONFLICTS = (BadVersionError, NodeExistsError, NoNodeError)
_BYSTANDERS = (RolledBackError, RuntimeInconsistency)  # The other changes of a failed commit.
_FIRST_S = 1  # The first connection gets this long before its absence is an error.
_LEAVE_S = 2
_BEATS_PER_TIMEOUT = 8
_SURE_SHARE = 2 / 3  # Of the timeout. The rest is a margin for candidates on their way.

# kazoo logs each failed attempt to connect. Our errors say it once.
logging.getLogger("kazoo").setLevel(logging.ERROR)


class ZooKeeperCoordinator:
    """It connects in the background, and again after any loss, for as long as it takes."""

    def __init__(
        self, servers: str, cluster: str, timeout_s: float, login: str | None = None
    ) -> None:
        """With a `login` of USER:PASSWORD, no one else may read or write the cluster's znodes."""
        self._servers, self._root, self._timeout_s = servers, f"/recservice/{cluster}", timeout_s
        retry = KazooRetry(max_tries=-1, delay=0.05, max_delay=0.5)
        self._acl = [make_digest_acl(*login.split(":", 1), all=True)] if login else None
        access = {"auth_data": [("digest", login)], "default_acl": self._acl} if login else {}
        try:
            self._client = KazooClient(servers, timeout_s, connection_retry=retry, **access)
        except ValueError as error:
            raise InvalidInputError(f"zookeeper: {servers!r} is not HOST:PORT: {error}.") from None
        self._connection, self._sure_until, self._has_folders = 0, 0.0, False
        self._unanswered: Any = None
        self._watching, self._changed = threading.Lock(), threading.Event()
        self._caches: dict[Folder, tuple[int, dict[str, Entry]]] = {}
        self._outdated: set[str] = set()
        self._closed = threading.Event()
        self._client.add_listener(self._on_state)
        self._live, self._first_until = self._client.start_async(), time.monotonic() + _FIRST_S
        self._heart = threading.Thread(target=self._beat, name="zookeeper", daemon=True)
        self._heart.start()

    def _on_state(self, _: object) -> None:
        """On kazoo's own thread, so it must not block. Watches do not outlive a connection."""
        self._connection += 1
        self.wake()

    def _on_change(self, event: Any) -> None:
        if event.path:
            self._outdated.add(event.path)
        self.wake()

    def _beat(self) -> None:
        while not self._closed.wait(self._timeout_s / _BEATS_PER_TIMEOUT):
            with suppress(UnavailableError), self._calling():
                self._sync()
            if self._client.client_state == KeeperState.CLOSED and self._connection:
                self._client.start_async()  # kazoo's loop ends on an error that it does not know.

    def _sync(self) -> None:
        """A round trip to the leader: our server is up to date, and the session is alive."""
        asked = time.monotonic()
        self._result(self._client.sync_async(self._root))
        self._sure_until = asked + self._timeout_s * _SURE_SHARE

    def tenure(self) -> int | None:
        # The clock tells a process that was frozen what kazoo has yet to find out.
        connection = self._connection
        return (
            connection if self._client.connected and time.monotonic() < self._sure_until else None
        )

    @contextmanager
    def _calling(self) -> Iterator[None]:
        if not self._connection:
            self._live.wait(max(self._first_until - time.monotonic(), 0))
        # kazoo would queue the call. It also pings only when idle, so more calls to a server that
        # has gone silent would keep it from noticing.
        if not self._client.connected or (self._unanswered and not self._unanswered.ready()):
            raise UnavailableError(f"ZooKeeper at {self._servers} cannot be reached.")
        try:
            if not self._has_folders:
                self._make_folders()
            yield
        except NoAuthError:
            raise UnavailableError(
                f"ZooKeeper at {self._servers} denies access to {self._root}. "
                "Set zookeeper_credentials to those of the cluster."
            ) from None
        except KazooException as error:
            raise UnavailableError(
                f"ZooKeeper at {self._servers}, under {self._root}: {type(error).__name__}."
            ) from None

    def _make_folders(self) -> None:
        # Anyone may found another cluster, but not remove this one.
        shared = (
            [make_acl("world", "anyone", read=True, create=True), *self._acl] if self._acl else None
        )
        for path in ("/recservice", self._root, *map(self._path, Folder)):
            try:
                acl = shared if path == "/recservice" else self._acl
                self._result(self._client.create_async(path, acl=acl))
            except NodeExistsError:
                continue
            except NoNodeError:
                raise UnavailableError(
                    f"The chroot of {self._servers} is missing. Create it."
                ) from None
        if self._acl:
            self._lock_down(self._root)
        self._has_folders = True

    def _lock_down(self, path: str) -> None:
        """What was written before the cluster had a login. A folder goes before its entries."""
        with suppress(NoNodeError):
            if self._result(self._client.get_acls_async(path))[0] != self._acl:
                self._result(self._client.set_acls_async(path, self._acl))
            for name in self._result(self._client.get_children_async(path)):
                self._lock_down(f"{path}/{name}")

    def probe(self) -> None:
        """Raise UnavailableError unless it can be reached and read. Nothing is written."""
        self._has_folders = True
        self._live.wait(self._timeout_s)
        with self._calling(), suppress(NoNodeError):
            self._result(self._client.get_children_async(self._root))

    def _result(self, pending: Any) -> Any:
        try:
            return pending.get(timeout=self._timeout_s * _SURE_SHARE)
        except self._client.handler.timeout_exception:
            self._unanswered = pending
            raise UnavailableError(f"ZooKeeper at {self._servers} does not answer.") from None

    def _path(self, *parts: str) -> str:
        return "/".join((self._root, *parts))

    def read(self, folder: Folder, names: Collection[str] | None = None) -> Mapping[str, Entry]:
        with self._calling():
            self._sync()
            return self._entries(folder, self._names(folder) if names is None else names)

    def _names(self, folder: Folder, watch: Callable[[Any], None] | None = None) -> list[str]:
        return list(self._result(self._client.get_children_async(self._path(folder), watch)))

    def _entries(
        self, folder: Folder, names: Collection[str], watch: Callable[[Any], None] | None = None
    ) -> dict[str, Entry]:
        asked = {name: self._client.get_async(self._path(folder, name), watch) for name in names}
        entries = {}
        for name, pending in asked.items():
            with suppress(NoNodeError):
                data, stat = self._result(pending)
                session, _ = self._client.client_id or (None, None)
                value = _decode(data, self._path(folder, name))
                entries[name] = Entry(value, stat.version, stat.ephemeralOwner == session)
        return entries

    def watched(self, folder: Folder) -> Mapping[str, Entry]:
        with self._watching, self._calling():
            connection = self._connection
            # Out of the cache for now, so that after an error all is read again.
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
                path, data = self._path(folder, name), _encode(value or {})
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
            if failures and not any(isinstance(each, _CONFLICTS) for each in failures):
                raise min(failures, key=lambda each: isinstance(each, _BYSTANDERS))
        for folder, name, *_ in changes:  # So that `watched` shows it at once.
            if folder in self._caches:
                self._outdated.update((self._path(folder), self._path(folder, name)))
        return not failures

    def wait(self, timeout_s: float) -> None:
        self._changed.wait(timeout_s)
        self._changed.clear()

    def wake(self) -> None:
        self._changed.set()

    def close(self) -> None:
        self._closed.set()

        def leave() -> None:
            self._heart.join()
            with suppress(KazooException, OSError):
                self._client.stop()
                self._client.close()

        # A server that is silent would hold up the stop. Its timeout ends the session just as well.
        leaving = threading.Thread(target=leave, name="zookeeper", daemon=True)
        leaving.start()
        leaving.join(_LEAVE_S)


def _encode(value: Document) -> bytes:
    return json.dumps({"format_version": FORMAT_VERSION, **value}, separators=(",", ":")).encode()


def _decode(data: bytes, path: str) -> Document:
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        value: Document = json.loads(data)
        if (found := value.pop("format_version")) == FORMAT_VERSION:
            return value
        raise DamagedFileError(
            f"The znode {path} has format version {found}; this release reads {FORMAT_VERSION}."
        )
    raise DamagedFileError(f"The znode {path} was not written by RecService. Delete it.")
