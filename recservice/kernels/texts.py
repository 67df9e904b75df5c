"""Lists of byte strings in a form that kernels can read, and conversions to and from it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recservice.kernels.compiler import I64, U8, kernel, step

_NO_DATA = np.frombuffer(b"", np.uint8)


class Texts(NamedTuple):
    """Byte strings in one read-only buffer: text `i` is `data[starts[i]:ends[i]]`.

    A text costs at most 16 bytes besides its own. Texts may overlap or leave gaps, so selecting
    some copies no text. Make one with a function below, so that the arrays have the types that
    kernels were compiled for.
    """

    data: U8
    starts: I64
    ends: I64


def texts_from_spans(data: bytes | U8, starts: I64, ends: I64) -> Texts:
    # The data is always read-only, and the offsets always writable. Numba would compile every
    # kernel again for any other mix.
    array = np.frombuffer(data, np.uint8)
    array.flags.writeable = False
    return Texts(array, starts, ends)


def texts_from_bounds(data: bytes | U8, bounds: I64) -> Texts:
    """Texts that are stored back to back: text `i` is `data[bounds[i]:bounds[i + 1]]`."""
    return texts_from_spans(data, bounds[:-1], bounds[1:])


def texts_from_list(values: Sequence[bytes]) -> Texts:
    bounds = itertools.accumulate(map(len, values), initial=0)
    return texts_from_bounds(b"".join(values), np.fromiter(bounds, np.int64, len(values) + 1))


def texts_from_arrow(array: pa.Array) -> Texts:
    """Convert an Arrow array of strings or integers, which must have no nulls."""
    array = array.cast(pa.large_string())
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
    return texts_from_bounds(data or b"", bounds.copy())


def texts_to_list(texts: Texts) -> list[bytes]:
    data = texts.data.tobytes()
    return [data[a:b] for a, b in zip(texts.starts.tolist(), texts.ends.tolist(), strict=True)]


def texts_to_arrow(texts: Texts) -> pa.Array:
    data, bounds = gather(texts)
    buffers = [None, pa.py_buffer(bounds), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(texts.starts), buffers)


def text_at(texts: Texts, index: int) -> bytes:
    return texts.data[texts.starts[index] : texts.ends[index]].tobytes()


def take(texts: Texts, rows: I64 | slice) -> Texts:
    """The texts at these indexes. They share the original's buffer."""
    return Texts(texts.data, texts.starts[rows], texts.ends[rows])


def concatenate(parts: Sequence[Texts]) -> Texts:
    shifts = itertools.accumulate((len(part.data) for part in parts), initial=0)
    shifted = list(zip(parts, shifts, strict=False))
    return texts_from_spans(
        np.concatenate([part.data for part in parts]),
        np.concatenate([part.starts + shift for part, shift in shifted]),
        np.concatenate([part.ends + shift for part, shift in shifted]),
    )


@kernel
def no_texts() -> Texts:
    none = np.empty(0, np.int64)
    return Texts(_NO_DATA, none, none)


@kernel
def gather(texts: Texts) -> tuple[U8, I64]:
    """Copy the texts back to back. Returns the arguments for `texts_from_bounds`."""
    bounds = np.empty(len(texts.starts) + 1, np.int64)
    bounds[0] = 0
    for i in range(len(texts.starts)):
        bounds[i + 1] = bounds[i] + texts.ends[i] - texts.starts[i]
    data = np.empty(bounds[-1], np.uint8)
    for i in range(len(texts.starts)):
        source, target = texts.data[texts.starts[i] : texts.ends[i]], data[bounds[i] :]
        for at in range(len(source)):
            target[at] = source[at]
    return data, bounds


@step
def is_utf8(data: U8, at: int, end: int) -> bool:
    """Whether `data[at:end]` is valid UTF-8.

    It is as strict as Python: no overlong forms, no surrogates, and nothing past U+10FFFF.
    """
    while at < end:
        lead = int(np.int64(data[at]))
        at += 1
        if lead < 0x80:
            continue
        more = 1 if lead < 0xE0 else 2 if lead < 0xF0 else 3
        if not 0xC2 <= lead <= 0xF4 or at + more > end:
            return False
        point = lead & (0x3F >> more)
        for i in range(at, at + more):
            if data[i] & 0xC0 != 0x80:
                return False
            point = point << 6 | int(np.int64(data[i] & 0x3F))
        if point < (0x80, 0x800, 0x10000)[more - 1] or point >> 11 == 0x1B or point > 0x10FFFF:
            return False
        at += more
    return True
