"""Looking up the text of an id by its key.

A numeric id is its own key, so it needs no entry. A text id's key is a hash, so its text (its
*name*) is stored in each segment or partition that mentions it, and is freed along with that
segment or partition. There is no global dictionary.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from recservice.errors import InvalidInputError
from recservice.kernels.compiler import I64, U8, kernel, step
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import build_table, find, hash_of, hashes_of, table_entries
from recservice.kernels.memory import Bytes, bytes_of, load_u8
from recservice.kernels.texts import Texts, concatenate, gather, take, text_at, texts_from_spans


class NamesLayout(NamedTuple):
    table: Bytes  # A hash table from a key to a range of `text`.
    text: Bytes


class Id(NamedTuple):
    """An id as kernels pass it around: its key, and its text, which is empty for a numeric id."""

    key: int
    text: Bytes


class Names:
    """A hash table from keys to ranges of one array of UTF-8 bytes. Immutable.

    A text id costs 15 bytes plus its length.
    """

    def __init__(self, table: U8, text: U8) -> None:
        self._table, self._text = table, text
        self.layout = NamesLayout(bytes_of(table), bytes_of(text))

    @classmethod
    def of(cls, keys: I64, ids: Texts, *, strict: bool = False) -> Self:
        """The names of the text ids among `ids`, where `keys[i]` is the key of id `i`.

        With `strict`, two different ids with the same key raise InvalidInputError. Without it, the
        first of them is kept.
        """
        rows = np.flatnonzero(keys < 0)
        return cls._of_hashes(hashes_of(keys[rows]), take(ids, rows), strict)

    @classmethod
    def union(cls, parts: Sequence[Names], *, strict: bool = False) -> Self:
        if len(parts) == 1:
            return cls(parts[0]._table, parts[0]._text)
        hashes, texts = zip(*(part.entries() for part in parts), strict=True)
        return cls._of_hashes(np.concatenate(hashes), concatenate(texts), strict)

    @classmethod
    def _of_hashes(cls, hashes: I64, ids: Texts, strict: bool) -> Self:
        rows = distinct_rows(hashes, ids, strict)
        rows = rows[np.argsort(hashes[rows], kind="stable")]
        text, bounds = gather(take(ids, rows))
        return cls(build_table(hashes[rows], bounds)[0], text)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, U8]) -> Self:
        return cls(arrays["names.table"], arrays["names.text"])

    def subset(self, wanted: I64) -> Self:
        """A copy with only the names whose keys have the `wanted` hashes."""
        hashes, ids = self.entries()
        rows = np.flatnonzero(np.isin(hashes, wanted))
        return self._of_hashes(hashes[rows], take(ids, rows), strict=False)

    def to_arrays(self) -> dict[str, U8]:
        return {"names.table": self._table, "names.text": self._text}

    def entries(self, chunk: int = 0, chunk_count: int = 1) -> tuple[I64, Texts]:
        """The keys' hashes, ascending, and their texts: all of them, or one chunk of the table."""
        hashes, starts, ends = table_entries(self.layout.table, chunk, chunk_count)
        first, last = (starts[0], ends[-1]) if len(hashes) else (0, 0)
        return hashes, texts_from_spans(self._text[first:last], starts - first, ends - first)


def distinct_rows(hashes: I64, ids: Texts, strict: bool) -> I64:
    """The first row with each hash. `strict` raises InvalidInputError if two ids share a hash."""
    first_rows, numbers = number_distinct(hashes)
    if strict and (row := _first_collision(ids, first_rows, numbers)) >= 0:
        one, other = (text_at(ids, each).decode() for each in (first_rows[numbers[row]], row))
        raise InvalidInputError(
            f"The ids {one!r} and {other!r} have the same 63-bit hash, so they cannot be told "
            "apart. Rename one of them."
        )
    return first_rows


@step
def _same_text(ids: Texts, one: int, other: int) -> bool:
    size = ids.ends[one] - ids.starts[one]
    if size != ids.ends[other] - ids.starts[other]:
        return False
    at = 0
    while at < size and ids.data[ids.starts[one] + at] == ids.data[ids.starts[other] + at]:
        at += 1
    return bool(at == size)


@kernel
def _first_collision(ids: Texts, first_rows: I64, numbers: I64) -> int:
    """The first row whose text differs from that of an earlier row with the same hash, or -1."""
    for row in range(len(numbers)):
        if not _same_text(ids, first_rows[numbers[row]], row):
            return row
    return -1


@step
def id_of(names: NamesLayout, key: int) -> Id:
    """The id with this key. Its text is empty if it is numeric, or if `names` lacks it."""
    if key >= 0:
        return Id(key, Bytes(0, 0))
    found = find(names.table, hash_of(key))
    return Id(key, Bytes(names.text.address + found.start, found.end - found.start))


@step
def sorts_before(one: Id, other: Id) -> bool:
    """The order of ids that breaks ties: numeric ids ascending, then text ids by their bytes."""
    if one.key >= 0 or other.key >= 0:
        return one.key >= 0 and (other.key < 0 or one.key < other.key)
    for at in range(min(one.text.size, other.text.size)):
        if load_u8(one.text, at) != load_u8(other.text, at):
            return load_u8(one.text, at) < load_u8(other.text, at)
    return one.text.size < other.text.size
