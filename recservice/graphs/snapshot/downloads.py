"""Downloading partition files from shared storage to a local disk, where they can be mapped."""

import logging
import shutil
import tempfile
import threading
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

from recservice.errors import DamagedFileError, UnavailableError
from recservice.graphs.snapshot.backend import PARTITION_SUFFIX
from recservice.graphs.snapshot.component_files import Partition, read_partition
from recservice.graphs.snapshot.manifest import Manifest
from recservice.graphs.snapshot.url import Url
from recservice.storage.disk import read_document, write_document

_DRAFT_SUFFIX = ".download"
_REQUEST_BYTES = 16 * 2**20
# The record holds a manifest's fields, so raise this version whenever the manifest's rises.
_SERVED_FORMAT_VERSION = 1

logger = logging.getLogger(__name__)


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
    """A local folder of downloads, named by checksum so that versions share identical files.

    It also records the version that was last served, for a start while the store is unavailable.
    """

    def __init__(self, folder: Path, store: Url) -> None:
        self._folder, self._store = folder, store
        self._served = folder / "served.json"
        self._downloading = threading.Lock()

    def read_partition(self, url: Url, checksum: str) -> Partition:
        """Map the cached file, or download it if it is missing or damaged."""
        with suppress(DamagedFileError):
            return self.read_cached(checksum)
        with self._downloading:
            return download(url, checksum, self._file(checksum))

    def has(self, checksum: str) -> bool:
        return self._file(checksum).exists()

    def read_cached(self, checksum: str) -> Partition:
        """Map the cached file. One that is damaged is deleted, so that it is not read again."""
        try:
            return read_partition(self._file(checksum), checksum)
        except DamagedFileError:
            with suppress(OSError):
                self._file(checksum).unlink()
            raise

    def _file(self, checksum: str) -> Path:
        return self._folder / f"{checksum}{PARTITION_SUFFIX}"

    def last_served(self) -> Manifest | None:
        """The manifest that was last recorded, unless it was of another store."""
        if not self._served.exists():
            return None
        record = read_document(self._served, _SERVED_FORMAT_VERSION)
        is_ours = record["store"] == self._store.identity
        return Manifest.of_fields(record["manifest"]) if is_ours else None

    def record_served(self, manifest: Manifest) -> None:
        """Once this returns, the record names no other version, even if the disk is full."""
        with suppress(DamagedFileError):
            if self.last_served() == manifest:
                return
        record = {"store": self._store.identity, "manifest": asdict(manifest)}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            write_document(self._served, _SERVED_FORMAT_VERSION, record)
        except OSError as error:
            with _explaining_disk_errors(self._folder):
                self._served.unlink(missing_ok=True)
            logger.warning(
                "%s cannot be written: %s. The next start will need %s to be available.",
                self._served,
                error.strerror,
                self._store,
            )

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
