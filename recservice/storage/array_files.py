"""The binary format of snapshots and segments: named byte arrays, memory-mapped and read in place.

A file is a preamble with a checksum, a JSON header, and the arrays, each aligned to 64 bytes. It
never changes once it is written. docs/file-formats.md has the layout.

Kernels do not check bounds, so `read_file` verifies the checksum of the whole file before it
returns any array.
"""

import json
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from recservice.errors import DamagedFileError
from recservice.kernels.compiler import U8
from recservice.storage.disk import replacing

FORMAT_VERSION = 1

_MAGIC = b"\x89RECSVC\n"
_PREAMBLE = struct.Struct("<8sQQ")  # Magic, format version, checksum of all that follows.
_HEADER_SIZE = struct.Struct("<Q")
_ALIGNMENT = 64


class Contents(NamedTuple):
    kind: str
    facts: dict[str, Any]  # Metadata from the JSON header. Each kind of file has its own.
    arrays: dict[str, U8]


def _aligned(size: int) -> int:
    return size + -size % _ALIGNMENT


def write_file(path: Path, kind: str, facts: Mapping[str, Any], arrays: Mapping[str, U8]) -> str:
    """Write the file atomically and durably.

    Returns its checksum, to be recorded in the manifest or checkpoint that lists the file.
    """
    extents, size = {}, 0
    for name, array in arrays.items():
        extents[name] = [size, len(array)]
        size += _aligned(len(array))
    header = json.dumps({"kind": kind, "facts": facts, "arrays": extents}, sort_keys=True).encode()
    before = _PREAMBLE.size + _HEADER_SIZE.size
    header = header.ljust(_aligned(before + len(header)) - before)

    parts: list[bytes | memoryview] = [_HEADER_SIZE.pack(len(header)), header]
    for array in arrays.values():
        parts += [array.data, bytes(_aligned(len(array)) - len(array))]
    checksum = xxhash.xxh3_64()
    for part in parts:
        checksum.update(part)
    with replacing(path) as file:
        file.write(_PREAMBLE.pack(_MAGIC, FORMAT_VERSION, checksum.intdigest()))
        file.writelines(parts)
    return checksum.hexdigest()


def read_file(path: Path, checksum: str, *kinds: str) -> Contents:
    """Map a file, and verify that it is intact, has this checksum, and is of one of these kinds.

    Raises DamagedFileError otherwise. The arrays stay valid even after the file is deleted.
    """
    try:
        # Unlike Python's mmap, pyarrow's mapping does not keep a file descriptor open.
        with pa.memory_map(str(path)) as file:
            data = np.frombuffer(file.read_buffer(), np.uint8)
    except OSError as error:
        raise DamagedFileError(f"{path} cannot be read: {error}") from error

    if len(data) < _PREAMBLE.size or data[: len(_MAGIC)].tobytes() != _MAGIC:
        raise DamagedFileError(f"{path} is not a RecService file.")
    _, version, stored = _PREAMBLE.unpack_from(data.data)
    if version != FORMAT_VERSION:
        raise DamagedFileError(
            f"{path} has format version {version}; this release reads version {FORMAT_VERSION}."
        )
    body = data[_PREAMBLE.size :]
    if xxhash.xxh3_64_intdigest(body.data) != stored:
        raise DamagedFileError(f"{path} is damaged: its checksum does not match.")
    header_end = _HEADER_SIZE.size + _HEADER_SIZE.unpack_from(body.data)[0]
    header = json.loads(body[_HEADER_SIZE.size : header_end].tobytes())
    if header["kind"] not in kinds or f"{stored:016x}" != checksum:
        raise DamagedFileError(f"{path} is not the file that was written under this name.")
    extents = header["arrays"].items()
    arrays = {name: body[header_end + start :][:size] for name, (start, size) in extents}
    return Contents(header["kind"], header["facts"], arrays)
