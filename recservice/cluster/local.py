"""The coordinator of a single process, kept in one file of its data folder."""

import threading
from collections.abc import Collection, Mapping
from pathlib import Path

from recservice.cluster.coordinator import (
    FORMAT_VERSION,
    Change,
    Entry,
    Folder,
    format_version_for,
    version_of,
)
from recservice.errors import DamagedFileError, UnavailableError
from recservice.storage.disk import LaterFormatError, read_document, write_document

_Folders = dict[Folder, dict[str, Entry]]


class LocalCoordinator:
    """Keeps all entries in memory. A commit copies them, so readers take no lock.

    Each commit also rewrites the file, without the ephemeral entries.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._writing, self._changed = path, threading.Lock(), threading.Event()
        self._watched: set[Folder] = set()
        try:
            saved = read_document(path, FORMAT_VERSION) if path.exists() else {}
        except LaterFormatError:
            raise
        except DamagedFileError as error:
            raise DamagedFileError(
                f"{error} It holds the standing queries and their progress. Restore it from a "
                "backup, or delete it and add the queries again."
            ) from None
        self._folders: _Folders = {
            folder: {name: Entry(**entry) for name, entry in saved.get(folder, {}).items()}
            for folder in Folder
        }

    def read(self, folder: Folder, names: Collection[str] | None = None) -> Mapping[str, Entry]:
        entries = self._folders[folder]
        return {name: entries[name] for name in entries if names is None or name in names}

    def watched(self, folder: Folder) -> Mapping[str, Entry]:
        self._watched.add(folder)
        return self._folders[folder]

    def commit(self, *changes: Change) -> bool:
        with self._writing:
            folders = {folder: dict(entries) for folder, entries in self._folders.items()}
            for folder, name, value, version in changes:
                if version_of(folders[folder].pop(name, None)) != version:
                    return False
                if value is not None:
                    following = 0 if version is None else version + 1
                    folders[folder][name] = Entry(value, following, folder.is_ephemeral)
            self._save(folders)
            self._folders = folders
        if any(change.folder in self._watched for change in changes):
            self.wake()
        return True

    def _save(self, folders: _Folders) -> None:
        fields = {
            folder.value: {n: {"value": e.value, "version": e.version} for n, e in entries.items()}
            for folder, entries in folders.items()
            if entries and not folder.is_ephemeral
        }
        try:
            write_document(self._path, format_version_for(folders[Folder.CLUSTER]), fields)
        except OSError as error:
            raise UnavailableError(f"{self._path} cannot be written: {error.strerror}.") from error

    def session_epoch(self) -> int | None:
        return 0

    def wait(self, timeout_s: float) -> None:
        self._changed.wait(timeout_s)
        self._changed.clear()

    def wake(self) -> None:
        self._changed.set()

    def close(self) -> None:
        """Every commit is on disk already."""
