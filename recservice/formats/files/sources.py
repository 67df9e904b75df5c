"""Finds and opens the files of an input, which is a file, a folder, a pipe or a URL."""

import gzip
import shutil
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BufferedIOBase, BufferedReader
from pathlib import Path, PurePath
from typing import NamedTuple
from urllib.parse import unquote

from recservice.errors import InvalidInputError
from recservice.graphs.snapshot.url import Entry, Url
from recservice.quoting import printable

_STANDARD_INPUT = Path("-")
_GZIP_MAGIC = b"\x1f\x8b"
_HIDDEN = (".", "_")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Source:
    """One file of the input."""

    path: Path | Url
    name: str  # The name that messages show.
    size_bytes: int
    span: tuple[float, float] = (0.0, 1.0)  # The file's start and end, as fractions of the input.
    folder_values: dict[str, str] = field(default_factory=dict)  # From folders like `action=like`.
    row_groups: range | None = None  # Set if the source is only a piece of a Parquet file.

    def error(self, problem: str, line: int | None = None) -> InvalidInputError:
        where = self.name if line is None else f"{self.name}, line {line}"
        return InvalidInputError(f"{where}: {problem}")

    def input_done(self, file_done: float) -> float:
        """The fraction of the whole input that has been read, given the fraction of this file."""
        start, end = self.span
        return min(start + file_done * (end - start), end)


class _File(NamedTuple):
    path: Path | Url
    size_bytes: int
    written_ms: int  # 0 if the storage does not report it.


class Stream:
    """A file's bytes, gunzipped if need be."""

    def __init__(self, file: BufferedReader, size: int) -> None:
        self._file = file
        self._size = size
        self.is_gzipped = file.peek(2).startswith(_GZIP_MAGIC)
        self.content: BufferedIOBase = gzip.GzipFile(fileobj=file) if self.is_gzipped else file

    def head(self, size: int) -> bytes:
        head = self.content.read(size)
        self.content.seek(0)
        return head

    def done(self) -> float:
        """The fraction of the file that has been read."""
        return self._file.tell() / max(self._size, 1)


def is_pipe(path: Path) -> bool:
    return path == _STANDARD_INPUT or (path.exists() and not (path.is_dir() or path.is_file()))


def input_name(path: Path | Url) -> str:
    return "standard input" if path == _STANDARD_INPUT else printable(str(path))


def find_sources(path: Path | Url, scratch: Path) -> list[Source]:
    """The input's files, in order. A pipe is first copied to a file in the folder `scratch`."""
    name = input_name(path)
    with _explaining_failures(name):
        if isinstance(path, Path) and is_pipe(path):
            spooled = _spool(path, scratch)
            return [Source(spooled, name, spooled.stat().st_size)]
        files = list(_walk(path))

    sources = []
    start, total = 0, max(sum(file.size_bytes for file in files), 1)
    for file, size, _ in files:
        span = (start / total, (start + size) / total)
        sources.append(Source(file, printable(str(file)), size, span, _folder_values(file, path)))
        start += size
    return sources


def written_ms(path: Path | Url) -> int | None:
    """When the oldest of the input's files was last modified. None if that cannot be known."""
    with _explaining_failures(input_name(path)):
        if isinstance(path, Path) and is_pipe(path):
            return None
        return min((file.written_ms for file in _walk(path)), default=0) or None


@contextmanager
def open_source(source: Source) -> Iterator[Stream]:
    with _explaining_failures(source.name), source.path.open("rb") as file:
        yield Stream(file, source.size_bytes)


def _walk(path: Path | Url) -> Iterator[_File]:
    if isinstance(path, Url):
        yield from _walk_url(path)
    elif path.is_dir():
        for entry in sorted(path.iterdir()):
            if not entry.name.startswith(_HIDDEN):
                yield from _walk(entry)
    else:
        status = path.stat()
        yield _File(path, status.st_size, status.st_mtime_ns // 10**6)


def _walk_url(url: Url, entry: Entry | None = None) -> Iterator[_File]:
    entry = entry or url.entry()
    if entry is None:
        raise FileNotFoundError("No such file or directory")
    if not entry.is_folder:
        yield _File(url, entry.size_bytes, round(entry.modified_s * 10**6) // 1000)
        return
    for inner in url.entries():
        if not inner.name.startswith(_HIDDEN):
            yield from _walk_url(url / inner.name, inner)


def _folder_values(file: Path | Url, root: Path | Url) -> dict[str, str]:
    """The `column=value` pairs among the names of the file's folders.

    Spark and Hive leave a partitioning column out of the files, and name the folders by its value.
    """
    folders = PurePath(str(file)).relative_to(str(root)).parts[:-1]
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {key: unquote(value) for key, value in pairs if value != _HIVE_NULL}


def _spool(pipe: Path, scratch: Path) -> Path:
    """Copy a pipe to disk, since Parquet is read from its end and progress needs a size."""
    spooled = scratch / "piped"
    with spooled.open("wb") as copy:
        if pipe == _STANDARD_INPUT:
            shutil.copyfileobj(sys.stdin.buffer, copy)
        else:
            with pipe.open("rb") as original:
                shutil.copyfileobj(original, copy)
    return spooled


@contextmanager
def _explaining_failures(name: str) -> Iterator[None]:
    try:
        yield
    except EOFError, zlib.error, gzip.BadGzipFile:
        raise InvalidInputError(
            f"{name}: the gzip data is truncated or damaged. Copy or compress the file again."
        ) from None
    except OSError as error:
        where = printable(str(error.filename)) if error.filename else name
        raise InvalidInputError(f"{where}: cannot be read: {error.strerror or error}.") from None
