"""What the store needs from the place where it lies. Names are relative to the store's root."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from recservice.graphs.snapshot.component_files import Partition

PARTITION_SUFFIX = ".part"

Confirm = Callable[[], None]
"""Raises UnavailableError if the turn may have passed to another writer."""


class Backend(Protocol):
    """It can be pickled, so that other machines can write a component's files."""

    def names(self, folder: str) -> list[str]:
        """Empty if the folder is missing."""

    def read(self, name: str) -> bytes | None:
        """None if the file is missing."""

    def write(self, name: str, data: bytes) -> None:
        """The file appears whole and durable, or not at all."""

    def delete(self, name: str) -> None: ...

    def read_partition(self, name: str, checksum: str) -> Partition:
        """Verified and mapped."""

    def turn(self) -> AbstractContextManager[Confirm]:
        """Blocks until no other writer has the turn. Confirm it just before each change."""

    def writing(self, folder: str) -> AbstractContextManager[None]:
        """Begin a component's folder, and keep `delete_idle` from it until the block ends."""

    def scratch(self, folder: str) -> AbstractContextManager[str]:
        """A local temporary folder, from which `move_in` is as cheap as it can be."""

    def move_in(self, file: Path, folder: str) -> None:
        """As `write`, but a file of that name stays. Several writers may bring the same file."""

    def size_bytes(self, folder: str) -> int:
        """Of its partitions' files."""

    def seal(self, folder: str) -> None:
        """The folder is complete: drop what failed attempts left in it."""

    def unchanged_files(self, folder: str, size_bytes: int) -> set[str]:
        """The files that are known, without reading them, to be as they were when sealed."""

    def delete_idle(self, folders: Iterable[str], confirm: Confirm) -> None:
        """Delete those that nobody is writing. The caller has the turn."""
