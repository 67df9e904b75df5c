"""The paths of a store's files, and `NewComponent`, through which a build writes its files."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from recservice.graphs.snapshot.backend import PARTITION_SUFFIX, Backend
from recservice.graphs.snapshot.manifest import Component


def partition_name(partition: int) -> str:
    return f"{partition:05}{PARTITION_SUFFIX}"


def manifest_name(version: int) -> str:
    return f"versions/{version:08}.json"


def folder_name(name: str) -> str:
    return f"components/{name}"


def file_name(component: Component, partition: int) -> str:
    return f"{folder_name(component.folder)}/{partition_name(partition)}"


@dataclass(frozen=True)
class NewComponent:
    """The folder of a component that is being built. Pickle it to write from another machine."""

    folder: str
    _backend: Backend

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A private, local temporary folder in which to make files for `move_in`."""
        with self._backend.scratch(folder_name(self.folder)) as scratch:
            yield Path(scratch)

    def move_in(self, file: Path) -> None:
        """Move a finished file into the component.

        Doing so twice, even concurrently, is harmless as long as the bytes are the same.
        """
        self._backend.move_in(file, folder_name(self.folder))

    def write[T](self, number: int, write: Callable[[Path], T]) -> tuple[T, int]:
        """Call `write` to make partition `number`'s file, and move the file into the component.

        Returns the result of `write`, and the file's size in bytes.
        """
        with self.scratch() as scratch:
            file = scratch / partition_name(number)
            written = write(file), file.stat().st_size
            self.move_in(file)
        return written
