"""Opening the SQLite files of the data folder."""

import sqlite3
from pathlib import Path

from recservice.errors import DamagedFileError

_APPLICATION_ID = 0x52656353  # "RecS"


def connect(path: Path, format_version: int, schema: str) -> sqlite3.Connection:
    """Open the file, and create the schema if it is new. Each commit is durable.

    Any thread may use the connection, but the caller must keep two from using it at once.
    """
    try:
        database = sqlite3.connect(path, timeout=30, check_same_thread=False)
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found not in (0, format_version):
            raise DamagedFileError(
                f"{path} has format version {found}; this release reads version {format_version}."
            )
        database.executescript(
            "PRAGMA page_size = 16384; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
            "PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 67108864;"
        )
        if not found:
            database.executescript(
                f"BEGIN; {schema}; PRAGMA application_id = {_APPLICATION_ID};"
                f"PRAGMA user_version = {format_version}; COMMIT;"
            )
    except sqlite3.Error as error:
        raise DamagedFileError(f"{path} cannot be opened: {error}.") from error
    return database
