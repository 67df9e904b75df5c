"""The `Backend` for shared storage: S3, GCS or HDFS.

Its locks are leases, which expire if their holder dies (see `remote_locks.py`).
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

import pyarrow as pa

from recservice.graphs.snapshot import remote_locks
from recservice.graphs.snapshot.backend import PARTITION_SUFFIX, Confirm
from recservice.graphs.snapshot.component_files import Partition
from recservice.graphs.snapshot.downloads import download
from recservice.graphs.snapshot.url import Entry, Url

_SEAL = ".sealed"


class RemoteBackend:
    def __init__(self, root: Url) -> None:
        self._root, self._claims = root, root / ".claims"

    def names(self, folder: str) -> list[str]:
        return [entry.name for entry in (self._root / folder).entries()]

    def read(self, name: str) -> bytes | None:
        try:
            with (self._root / name).open() as file:
                return file.read()
        except FileNotFoundError:
            return None

    def write(self, name: str, data: bytes) -> None:
        (self._root / name).write(data)

    def delete(self, name: str) -> None:
        (self._root / name).delete()

    def read_partition(self, name: str, checksum: str) -> Partition:
        return download(self._root / name, checksum)

    def turn(self) -> AbstractContextManager[Confirm]:
        return remote_locks.turn(self._claims)

    @contextmanager
    def writing(self, folder: str) -> Iterator[None]:
        # The claim is never confirmed, so a long build goes on even if it lapses. That is safe,
        # because the store checks the files before it lists them in a manifest.
        with remote_locks.claim(self._claims / PurePosixPath(folder).name):
            yield

    def scratch(self, folder: str) -> TemporaryDirectory[str]:
        return TemporaryDirectory(prefix="recservice-build-")

    def move_in(self, file: Path, folder: str) -> None:
        target = self._root / folder / file.name
        if not target.entry():
            with pa.memory_map(str(file)) as mapped:
                target.write(mapped.read_buffer())
        file.unlink()

    def size_bytes(self, folder: str) -> int:
        return _size_bytes((self._root / folder).entries())

    def seal(self, folder: str) -> None:
        for name in self.names(folder):
            if not name.endswith(PARTITION_SUFFIX):
                self.delete(f"{folder}/{name}")
        (self._root / folder / _SEAL).touch()

    def unchanged_files(self, folder: str, size_bytes: int) -> set[str]:
        """The files that are no newer than the folder's seal, if the total size is right.

        The storage has its own checksums, so only a later write can damage a file, and a write
        changes the file's modification time.
        """
        entries = (self._root / folder).entries()
        seal = next((entry for entry in entries if entry.name == _SEAL), None)
        if seal is None or _size_bytes(entries) != size_bytes:
            return set()
        return {f"{folder}/{e.name}" for e in entries if e.modified_s <= seal.modified_s}

    def delete_idle(self, folders: Iterable[str], confirm: Confirm) -> None:
        for folder in folders:
            if PurePosixPath(folder).name not in remote_locks.live_claims(self._claims):
                confirm()
                (self._root / folder).delete_folder()


def _size_bytes(entries: list[Entry]) -> int:
    return sum(entry.size_bytes for entry in entries if entry.name.endswith(PARTITION_SUFFIX))
