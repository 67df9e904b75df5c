"""The interface between `SnapshotStore` and its storage: a local folder, or S3, GCS or HDFS.

Names of files and folders are relative to the store's root. The *turn* is the store's exclusive
write lock, which a writer must hold to add a version or to delete anything.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from recservice.graphs.snapshot.component_files import Partition

PARTITION_SUFFIX = ".part"

Confirm = Callable[[], None]
"""Checks that a lock is still held. Raises UnavailableError if another writer may have it."""


class Backend(Protocol):
    """A backend can be pickled, so that other machines can write a component's files."""

    def names(self, folder: str) -> list[str]:
        """The names in a folder, or an empty list if the folder is missing."""

    def read(self, name: str) -> bytes | None:
        """The file's contents, or None if it is missing."""

    def write(self, name: str, data: bytes) -> None:
        """Write the file atomically and durably."""

    def delete(self, name: str) -> None: ...

    def read_partition(self, name: str, checksum: str) -> Partition:
        """Map one file of a component, and verify its checksum."""

    def turn(self) -> AbstractContextManager[Confirm]:
        """Take the write lock, blocking until it is free.

        A lock on remote storage can expire, so call the `Confirm` just before each change.
        """

    def writing(self, folder: str) -> AbstractContextManager[None]:
        """Begin a component's folder, and protect it from `delete_idle` until the block ends."""

    def scratch(self, folder: str) -> AbstractContextManager[str]:
        """A local temporary folder, from which `move_in` to `folder` is as cheap as possible."""

    def move_in(self, file: Path, folder: str) -> None:
        """Move a local file into the folder atomically, unless a file of that name is there.

        Several writers may bring the same file, for example when a task is retried.
        """

    def size_bytes(self, folder: str) -> int:
        """The total size of the partition files in the folder."""

    def seal(self, folder: str) -> None:
        """Finish a complete folder, and delete whatever failed attempts left in it."""

    def unchanged_files(self, folder: str, size_bytes: int) -> set[str]:
        """The files that are known, without reading them, not to have changed since `seal`.

        `size_bytes` is the total size that the folder's partition files should have.
        """

    def delete_idle(self, folders: Iterable[str], confirm: Confirm) -> None:
        """Delete those of the folders that no one is writing. The caller must hold the turn."""
