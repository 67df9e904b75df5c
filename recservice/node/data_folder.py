"""A node's data folder: its lock, the space on its disk, and what has been left in it."""

import os
import shutil
from contextlib import ExitStack, suppress
from pathlib import Path

from recservice.errors import InvalidInputError, UnavailableError
from recservice.log.base import Log
from recservice.log.late_deletion import LateDeletingLog
from recservice.node.problems import NOTICE_S, Problems
from recservice.settings.schema import Settings
from recservice.settings.streams import ERASURES, EVENTS
from recservice.storage.disk import FULL_DISK_REMEDY, locked

LOCK_FILE, LOG_FILE, COORDINATION_FILE = ".lock", "log.sqlite", "coordination.json"

LOW_SPACE_BYTES = 32 * 2**20
_FULL_BYTES = 2 * 2**20
# Even deleting rows of SQLite needs a little space. So a file of this size is kept in reserve, and
# is given up when the disk is full.
_RESERVE_BYTES = 4 * 2**20
_RESERVE_FILE = ".reserve"


class DataFolder:
    """It holds the folder's lock until `close`. One thread calls `maintain` now and then."""

    def __init__(self, settings: Settings, problems: Problems) -> None:
        self._settings, self._problems, self._path = settings, problems, settings.data
        self._lock = ExitStack()
        self._path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.enter_context(locked(self._path / LOCK_FILE, wait=False))
        except BlockingIOError:
            raise InvalidInputError(
                f"Another server is using {self._path}. Give each its own --data folder."
            ) from None
        self._manage_reserve()
        if warning := missing_coordination(settings):
            problems.report_for(NOTICE_S, "standing queries", warning)

    def maintain(self, log: Log) -> None:
        free_bytes = self._manage_reserve()
        self._problems.report_if(
            free_bytes < LOW_SPACE_BYTES, "disk space", low_space_message(self._path, free_bytes)
        )
        unused = unused_graphs(self._settings)
        self._problems.report_if(bool(unused), "unused graphs", unused)
        if isinstance(log, LateDeletingLog):
            with self._problems.reporting("deleting from the log", UnavailableError):
                log.delete_due(is_space_low=free_bytes < LOW_SPACE_BYTES)
            fault = log.fault()
            self._problems.report_if(bool(fault), "writing to the log", fault)

    def _manage_reserve(self) -> int:
        """Give up the reserve if the disk is full, or take it again. Returns the free bytes."""
        reserve, free_bytes = self._path / _RESERVE_FILE, shutil.disk_usage(self._path).free
        with suppress(OSError):
            if free_bytes < _FULL_BYTES:
                reserve.unlink(missing_ok=True)
            elif free_bytes > LOW_SPACE_BYTES + _RESERVE_BYTES and not reserve.exists():
                reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # Zeros might be compressed.
        return free_bytes

    def close(self) -> None:
        self._lock.close()


def low_space_message(path: Path, free_bytes: int) -> str:
    return f"The disk that holds {path} has only {free_bytes / 1e6:.1f} MB free. {FULL_DISK_REMEDY}"


def unused_graphs(settings: Settings) -> str:
    """A message about the graphs that have a folder but no settings. Empty if there are none."""
    folders = (settings.data / EVENTS.section).glob("*/")
    names = sorted({folder.name for folder in folders} - settings.graphs.keys())
    if not names:
        return ""
    return (
        f"{settings.data} has graphs that the settings do not name: {', '.join(names)}. "
        "Their events are never dropped. Pass the right --config, or stop the server and run "
        f"`recservice delete-graph {names[0]} --data {settings.data}`."
    )


def missing_coordination(settings: Settings) -> str:
    """A message if a folder that has been served from has lost its standing queries' file."""
    data, file = settings.data, settings.data / COORDINATION_FILE
    has_served = (data / ERASURES.section).exists() and any(
        data.glob(f"{EVENTS.section}/*/checkpoint.json")
    )
    if settings.zookeeper or file.exists() or not has_served:
        return ""
    return f"{file} was missing, so there are none. If there were any, add them again."
