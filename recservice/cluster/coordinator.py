"""The interface of ZooKeeper and of the local coordinator. One test suite runs against both.

A coordinator keeps small, versioned JSON documents in a few folders. Every write is a
compare-and-set: it succeeds only if the documents still have the versions that the writer saw.
"""

from collections.abc import Collection, Mapping
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

FORMAT_VERSION = 2
RESTRICTIONS = "restrictions"
"""The only entry that needs version 2. Everything else is still written as version 1."""

Document = dict[str, Any]


class Folder(StrEnum):
    CLUSTER = "cluster"
    MEMBERS = "members"
    QUERIES = "queries"
    LEASES = "leases"
    PROGRESS = "progress"

    @property
    def is_ephemeral(self) -> bool:
        """Whether the folder's entries are deleted when the process that created them ends."""
        return self in (Folder.MEMBERS, Folder.LEASES)


class Entry(NamedTuple):
    value: Document
    version: int
    """0 when the entry is created, and one more with each change."""
    mine: bool = False
    """Whether the entry is ephemeral and belongs to this process."""


class Change(NamedTuple):
    folder: Folder
    name: str
    value: Document | None
    """None deletes the entry."""
    version: int | None
    """The version that the entry must have. None if it must not exist."""


class Coordinator(Protocol):
    """A store of documents. Any thread may call it.

    A call that cannot be served in time raises UnavailableError.
    """

    def read(self, folder: Folder, names: Collection[str] | None = None) -> Mapping[str, Entry]:
        """The folder's entries, or the named ones, with every change committed before the call."""

    def watched(self, folder: Folder) -> Mapping[str, Entry]:
        """The folder's entries from a cache, which is cheap but may be a moment behind.

        From now on, any change in the folder ends a `wait`.
        """

    def commit(self, *changes: Change) -> bool:
        """Apply all the changes atomically and durably, or none and return False on a conflict.

        If this raises an error, the changes may still take effect.
        """

    def session_epoch(self) -> int | None:
        """A number that identifies the current unbroken connection, or None if that is in doubt.

        For as long as the number stays the same, this process's ephemeral entries have existed
        without interruption. This never blocks.
        """

    def wait(self, timeout_s: float) -> None:
        """Block until something has changed since the last `wait`. Only one thread may wait."""

    def wake(self) -> None:
        """End a `wait`."""

    def close(self) -> None:
        """Disconnect, which deletes this process's ephemeral entries."""


def format_version_for(names: Collection[str]) -> int:
    """The format version of a file or a znode that holds these entries of Folder.CLUSTER."""
    return FORMAT_VERSION if RESTRICTIONS in names else 1


def version_of(entry: Entry | None) -> int | None:
    return entry.version if entry else None
