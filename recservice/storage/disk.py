"""Atomic, durable writes; versioned JSON documents with checksums; and locks between processes."""

import fcntl
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import xxhash

from recservice.errors import DamagedFileError

FULL_DISK_REMEDY = "Free some space, or start again with a lower max_events."


class LaterFormatError(DamagedFileError):
    """An intact document from a later release. Unlike a damaged one, it must not be overwritten."""


def sync_folder(folder: Path) -> None:
    """Fsync a folder, so that files that were created or renamed in it survive a crash."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file, which is fsynced and renamed to `path` if the block succeeds.

    The temporary file's name is fixed, so only one writer at a time may write a given path.
    """
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Hold an exclusive `flock` on the file. The system releases it if the process dies.

    Without `wait`, raises BlockingIOError if the lock is taken.
    """
    with path.open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield


def _checksum(document: Mapping[str, Any]) -> str:
    canonical = json.dumps(document, sort_keys=True, separators=(",", ":"))
    return xxhash.xxh3_64_hexdigest(canonical.encode())


def encode_document(format_version: int, fields: Mapping[str, Any]) -> bytes:
    document = {"format_version": format_version, **fields}
    return json.dumps({**document, "checksum": _checksum(document)}, indent=1).encode()


def decode_document(data: bytes, format_version: int, where: object) -> dict[str, Any]:
    """Verify a document of this version or an earlier one, and return its fields.

    `where` names the document in error messages.
    """
    try:
        document = json.loads(data)
    except ValueError:
        raise DamagedFileError(f"{where} is damaged: it is not JSON.") from None
    if not isinstance(document, dict) or document.pop("checksum", None) != _checksum(document):
        raise DamagedFileError(f"{where} is damaged: its checksum does not match.")
    if (found := document.pop("format_version")) not in range(1, format_version + 1):
        raise LaterFormatError(
            f"{where} has format version {found}; this release reads version {format_version}. "
            "Use the release that wrote it, or a later one."
        )
    return document


def write_document(path: Path, format_version: int, fields: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        file.write(encode_document(format_version, fields))


def read_document(path: Path, format_version: int) -> dict[str, Any]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DamagedFileError(f"{path} cannot be read: {error.strerror}.") from error
    return decode_document(data, format_version, path)
