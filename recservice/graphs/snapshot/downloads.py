"""Downloading partition files from shared storage to a local disk, where they can be mapped."""

import shutil
import tempfile
import threading
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from recservice.errors import DamagedFileError, UnavailableError
from recservice.graphs.snapshot.backend import PARTITION_SUFFIX
from recservice.graphs.snapshot.component_files import Partition, read_partition
from recservice.graphs.snapshot.url import Url

_DRAFT_SUFFIX = ".download"
_REQUEST_BYTES = 16 * 2**20


def download(url: Url, checksum: str, keep_as: Path | None = None) -> Partition:
    """Download, verify and map a file, and keep it at the path `keep_as`.

    Without `keep_as` the file is unlinked at once, and its space is freed when it is unmapped.
    """
    folder = keep_as.parent if keep_as else Path(tempfile.gettempdir())
    draft = folder / f".{uuid.uuid4().hex}{_DRAFT_SUFFIX}"
    try:
        source = url.open()
    except FileNotFoundError:
        raise DamagedFileError(f"{url} is missing.") from None
    try:
        with source, _explaining_disk_errors(folder):
            folder.mkdir(parents=True, exist_ok=True)
            # No fsync is needed, since the file is verified whenever it is opened.
            with draft.open("xb") as copy:
                shutil.copyfileobj(source, copy, _REQUEST_BYTES)
            partition = read_partition(draft, checksum)
            if keep_as:
                draft.replace(keep_as)
            return partition
    except DamagedFileError as error:
        raise DamagedFileError(str(error).replace(str(draft), str(url))) from None
    finally:
        with suppress(OSError):
            draft.unlink()


class DownloadCache:
    """A local folder of downloads, named by checksum so that versions share identical files."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._downloading = threading.Lock()

    def read_partition(self, url: Url, checksum: str) -> Partition:
        """Map the cached file, or download it if it is missing or damaged."""
        file = self._folder / f"{checksum}{PARTITION_SUFFIX}"
        with suppress(DamagedFileError):
            return read_partition(file, checksum)
        with self._downloading:
            return download(url, checksum, file)

    def keep_only(self, checksums: Collection[str]) -> None:
        with self._downloading, _explaining_disk_errors(self._folder):
            for file in self._folder.glob("*"):
                if file.suffix in (PARTITION_SUFFIX, _DRAFT_SUFFIX) and file.stem not in checksums:
                    file.unlink(missing_ok=True)


@contextmanager
def _explaining_disk_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UnavailableError(
            f"Downloads cannot be kept in {folder}: {error.strerror or error}. "
            "Check its free space and its permissions."
        ) from error
