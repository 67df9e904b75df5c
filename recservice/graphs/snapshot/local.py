"""The `Backend` for a folder of the file system.

Its locks are `flock` locks, which the system releases when their holder dies.
"""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from recservice.errors import DamagedFileError, UnavailableError
from recservice.graphs.snapshot.backend import PARTITION_SUFFIX, Confirm
from recservice.graphs.snapshot.component_files import Partition, read_partition
from recservice.storage.disk import locked, replacing, sync_folder

_WRITER_LOCK = ".writer"
_SCRATCH = ".scratch-"


class LocalBackend:
    def __init__(self, root: Path) -> None:
        self._root = root.absolute()

    def names(self, folder: str) -> list[str]:
        path = self._root / folder
        try:
            return [entry.name for entry in path.iterdir()]
        except FileNotFoundError, NotADirectoryError:
            return []
        except OSError as error:
            raise UnavailableError(f"{path} cannot be listed: {error.strerror}.") from error

    def read(self, name: str) -> bytes | None:
        path = self._root / name
        try:
            return path.read_bytes()
        except FileNotFoundError, NotADirectoryError:
            return None
        except OSError as error:
            raise DamagedFileError(f"{path} cannot be read: {error.strerror}.") from error

    def write(self, name: str, data: bytes) -> None:
        path = self._root / name
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as file:
            file.write(data)

    def delete(self, name: str) -> None:
        (self._root / name).unlink()

    def read_partition(self, name: str, checksum: str) -> Partition:
        return read_partition(self._root / name, checksum)

    @contextmanager
    def turn(self) -> Iterator[Confirm]:
        self._root.mkdir(parents=True, exist_ok=True)
        with locked(self._root / ".lock"):
            yield lambda: None  # An flock cannot expire, so there is nothing to confirm.

    @contextmanager
    def writing(self, folder: str) -> Iterator[None]:
        with ExitStack() as writing:
            with self.turn():
                (self._root / folder).mkdir(parents=True)
                writing.enter_context(locked(self._root / folder / _WRITER_LOCK))
            yield

    def scratch(self, folder: str) -> TemporaryDirectory[str]:
        if not (self._root / folder).is_dir():
            raise UnavailableError(
                f"{self._root / folder} is missing on a machine that writes to it. "
                "Give --out a path that every machine shares, or a URL."
            )
        return TemporaryDirectory(prefix=_SCRATCH, dir=self._root / folder)

    def move_in(self, file: Path, folder: str) -> None:
        target = self._root / folder / file.name
        if not target.exists():
            file.replace(target)
        sync_folder(target.parent)

    def size_bytes(self, folder: str) -> int:
        files = (self._root / folder).glob(f"*{PARTITION_SUFFIX}")
        return sum(file.stat().st_size for file in files)

    def seal(self, folder: str) -> None:
        for scratch in (self._root / folder).glob(f"{_SCRATCH}*"):
            # A duplicate attempt at a task may still be writing there, so errors are ignored.
            shutil.rmtree(scratch, ignore_errors=True)
        sync_folder((self._root / folder).parent)

    def unchanged_files(self, folder: str, size_bytes: int) -> set[str]:
        return set()  # A disk can corrupt a file silently, and reading a local file is cheap.

    def delete_idle(self, folders: Iterable[str], confirm: Confirm) -> None:
        for folder in folders:
            path = self._root / folder
            with suppress(BlockingIOError), locked(path / _WRITER_LOCK, wait=False):
                shutil.rmtree(path)
