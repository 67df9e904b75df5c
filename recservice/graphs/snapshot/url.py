"""A file or folder on S3, GCS or HDFS. All traffic with shared storage goes through here."""

import io
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, Literal, NamedTuple, Self
from urllib.parse import SplitResult, parse_qsl, unquote, urlencode, urlsplit

import pyarrow as pa
from pyarrow import fs

from recservice.errors import InvalidInputError, UnavailableError

_SCHEMES = ("s3", "gs", "hdfs")
_S3_OPTIONS = ("endpoint_override", "region", "scheme", "tls_ca_file_path")
_S3_VARIABLES = {
    "endpoint_override": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"),
    "region": ("AWS_REGION", "AWS_DEFAULT_REGION"),
}
_OBJECT_STORES = ("s3", "gcs")  # The `type_name`s of pyarrow's file systems.
_READ_BYTES = 2**20

_ATTEMPTS = 3
_CONNECT_S = 5
_SILENCE_S = 10  # An idle timeout: a transfer may take any time, as long as it makes progress.


class Entry(NamedTuple):
    name: str
    is_folder: bool
    size_bytes: int
    modified_s: float
    """The modification time, by the storage's own clock."""


@dataclass(frozen=True)
class Url:
    """A location on shared storage. It connects on first use, and prints without keys or options.

    A missing file raises FileNotFoundError, and any other failure raises UnavailableError.
    """

    scheme: str
    host: str
    path: PurePosixPath
    _given: SplitResult = field(repr=False)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}{self.path}".removesuffix("/")

    def __truediv__(self, name: str) -> Self:
        return replace(self, path=self.path / name)

    @property
    def suffixes(self) -> list[str]:
        return self.path.suffixes

    @property
    def identity(self) -> str:
        """What tells this location from any other, including one on another server. No keys."""
        endpoint = _options(self._given).get("endpoint_override")
        return f"{self} at {endpoint}" if endpoint else str(self)

    def entry(self) -> Entry | None:
        """The metadata of this file or folder, or None if it is missing."""
        with self._filesystem() as (system, path):
            info = system.get_file_info(path)
        return None if info.type == fs.FileType.NotFound else _entry(info)

    def entries(self) -> list[Entry]:
        """The folder's entries, sorted by name. A missing folder counts as an empty one."""
        # pyarrow's `allow_not_found` is not used, since it would also hide a missing bucket.
        with suppress(FileNotFoundError), self._filesystem() as (system, path):
            return sorted(map(_entry, system.get_file_info(fs.FileSelector(path))))
        return []

    def open(self, mode: Literal["rb"] = "rb") -> io.BufferedReader:
        with self._filesystem() as (system, path):
            return io.BufferedReader(_Reader(self, system.open_input_file(path)), _READ_BYTES)

    def write(self, data: bytes | pa.Buffer) -> None:
        """Write the file atomically: by one upload to an object store, or else by a rename."""
        with self._filesystem() as (system, path):
            if system.type_name in _OBJECT_STORES:
                _write(system, path, data)
            else:
                draft = str(PurePosixPath(path).with_name(f".{uuid.uuid4().hex}.draft"))
                _write(system, draft, data)
                system.move(draft, path)

    def touch(self) -> None:
        """Create an empty file, or renew its modification time. It is never absent in between."""
        with self._filesystem() as (system, path):
            _write(system, path, b"")

    def delete(self) -> None:
        with suppress(FileNotFoundError), self._filesystem() as (system, path):
            system.delete_file(path)

    def delete_folder(self) -> None:
        with suppress(FileNotFoundError), self._filesystem() as (system, path):
            system.delete_dir(path)

    @contextmanager
    def _filesystem(self) -> Iterator[tuple[fs.FileSystem, str]]:
        """Yield pyarrow's file system and this URL's path in it, and translate its errors."""
        path = str(self.path) if self.scheme == "hdfs" else f"{self.host}{self.path}".rstrip("/")
        with _explaining_failures(self):
            yield _connect(self._given), path


def locate(location: str | Path) -> Path | Url:
    """Parse a path or a URL that a user wrote. Errors do not quote it, as it may hold a secret."""
    text = str(location)
    found = re.match(r"([a-zA-Z][a-zA-Z0-9+.-]*):(//?)", text)
    if not found or (found[2] == "/" and found[1].lower() not in _SCHEMES):
        return Path(text)
    if (scheme := found[1].lower()) not in _SCHEMES:
        raise InvalidInputError(
            f"{scheme}:// is not a known kind of storage. "
            "Give a path, or an s3://, gs:// or hdfs:// URL."
        )
    given = _split(text) if found[2] == "//" else None
    if given is None:
        form = "HOST:PORT" if scheme == "hdfs" else "BUCKET"
        raise InvalidInputError(
            f"The URL is not of the form {scheme}://{form}/PATH. "
            "In a key or a name, write / as %2F, @ as %40, ? as %3F and # as %23."
        )
    path = PurePosixPath("/", unquote(given.path).lstrip("/"))
    url = Url(scheme, given.netloc.rpartition("@")[2], path, given._replace(path=""))
    if scheme == "s3" and not dict(parse_qsl(given.query)).keys() <= set(_S3_OPTIONS):
        raise InvalidInputError(f"{url} has an unknown option. Use {', '.join(_S3_OPTIONS)}.")
    return url


def _split(text: str) -> SplitResult | None:
    """The URL's parts, or None if it is malformed, since any part might then hold the secret."""
    try:
        given = urlsplit(text)
        port = given.port
    except ValueError:
        return None
    if given.fragment or "@" in given.path + given.query:
        return None
    if given.scheme != "hdfs" and (port is not None or not given.hostname):
        return None
    has_keys = given.scheme == "s3" and given.username is not None
    return given if bool(given.password) == has_keys else None


def _options(given: SplitResult) -> dict[str, str]:
    """The URL's options. For S3, the environment may supply those that the URL leaves out."""
    options = dict(parse_qsl(given.query))
    for option, variables in _S3_VARIABLES.items() if given.scheme == "s3" else ():
        if value := next(filter(None, map(os.environ.get, variables)), None):
            options.setdefault(option, value)
    return options


@cache
def _connect(given: SplitResult) -> fs.FileSystem:
    options = _options(given)
    if given.scheme == "s3":
        return _connect_to_s3(given, options)
    if given.scheme == "gs":
        # By default, pyarrow would retry for 15 minutes.
        options.setdefault("retry_limit_seconds", str(_ATTEMPTS * _SILENCE_S))
    return fs.FileSystem.from_uri(f"{given.scheme}://{given.netloc}/?{urlencode(options)}")[0]


def _connect_to_s3(given: SplitResult, options: dict[str, str]) -> fs.FileSystem:
    """Connect without pyarrow's `from_uri`, which has no timeouts and tries a server 30 times."""
    if not options.keys() & {"endpoint_override", "region"}:
        options["region"] = fs.resolve_s3_region(given.hostname)
    if given.username and given.password:
        options |= {"access_key": unquote(given.username), "secret_key": unquote(given.password)}
    return fs.S3FileSystem(
        **options,
        connect_timeout=_CONNECT_S,
        request_timeout=_SILENCE_S,
        retry_strategy=fs.AwsStandardS3RetryStrategy(_ATTEMPTS),
        allow_delayed_open=True,  # A small file is then one request, not three.
    )


@contextmanager
def _explaining_failures(url: Url) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise
    except (OSError, pa.ArrowException) as error:
        raise UnavailableError(
            f"{url} is unavailable: {str(error).strip().rstrip('.')}. "
            "Check the URL, the network and the credentials."
        ) from None


def _entry(info: fs.FileInfo) -> Entry:
    is_folder = info.type == fs.FileType.Directory
    return Entry(info.base_name, is_folder, info.size or 0, (info.mtime_ns or 0) / 1e9)


def _write(system: fs.FileSystem, path: str, data: bytes | pa.Buffer) -> None:
    if system.type_name not in _OBJECT_STORES:
        system.create_dir(str(PurePosixPath(path).parent))
    # All data is written in one call. pyarrow cannot abort a stream, so an error between two writes
    # would publish half a file.
    with system.open_output_stream(path, compression=None) as stream:
        stream.write(data)


class _Reader(io.RawIOBase):
    """A file whose network errors raise UnavailableError, so they are not taken for damage."""

    def __init__(self, url: Url, file: pa.NativeFile) -> None:
        self._url, self._file = url, file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with _explaining_failures(self._url):
            return int(self._file.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        with _explaining_failures(self._url):
            return int(self._file.readinto(buffer))

    def close(self) -> None:
        self._file.close()
        super().close()
