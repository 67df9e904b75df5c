"""Opening the SQLite files of the data folder."""

import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path

from recservice.errors import DamagedFileError, UnavailableError
from recservice.storage.disk import FULL_DISK_REMEDY, LaterFormatError

_APPLICATION_ID = 0x52656353  # "RecS"
_NO_SPACE_BYTES = 2**20

SQLITE_ERRORS = sqlite3.Error, UnicodeDecodeError
"""Python raises the second if SQLite's message quotes a part of a damaged schema."""


def describe_error(path: Path, error: Exception, if_damaged: str) -> str:
    """SQLite's message, with the likely cause and its remedy. A full disk is only an I/O error."""
    with suppress(OSError):
        if shutil.disk_usage(path.parent).free < _NO_SPACE_BYTES:
            return f"{error}. Its disk is full. {FULL_DISK_REMEDY}"
    if is_damage(error):
        return f"{error}. {if_damaged}"
    return f"{error}. See whether its disk is full, read-only or failing, or a quota is reached."


def is_damage(error: Exception) -> bool:
    """Whether the file's content is at fault. SQLITE_ERROR is what a damaged schema gives."""
    code = getattr(error, "sqlite_errorcode", None) or sqlite3.SQLITE_CORRUPT
    return code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def connect(
    path: Path, format_version: int, schema: str, if_damaged: str, read_only: bool = False
) -> sqlite3.Connection:
    """Open the file, and create the schema if it is new. Each commit is durable.

    Any thread may use the connection, but the caller must keep two from using it at once. It raises
    DamagedFileError, with the remedy `if_damaged`, or UnavailableError if the disk is at fault.
    """
    try:
        database = sqlite3.connect(
            _uri(path, read_only), timeout=30, check_same_thread=False, uri=True
        )
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found not in (0, format_version):
            raise LaterFormatError(
                f"{path} has format version {found}; this release reads version {format_version}. "
                f"Use the release that wrote it. If there is none, it is damaged. {if_damaged}"
            )
        database.execute("SELECT count(*) FROM sqlite_master").fetchall()  # It parses the schema.
        if read_only:
            return database
        database.executescript(
            "PRAGMA page_size = 16384; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
            "PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 67108864;"
        )
        if not found:
            database.executescript(
                f"BEGIN; {schema}; PRAGMA application_id = {_APPLICATION_ID};"
                f"PRAGMA user_version = {format_version}; COMMIT;"
            )
    except SQLITE_ERRORS as error:
        kind = DamagedFileError if is_damage(error) else UnavailableError
        raise kind(f"{path} cannot be opened: {describe_error(path, error, if_damaged)}") from error
    return database


def _uri(path: Path, read_only: bool) -> str:
    if str(path) == ":memory:":
        return ":memory:"
    # Without a write-ahead log no server has the file open. `immutable` then creates no files.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    return path.absolute().as_uri() + f"?{mode}" * read_only
