"""The hash table behind every index: from a 64-bit key to a range of indexes into another array.

A table is immutable. As in cdb, it is built once, and read in place from memory or a mapped file.

    int64    the number of home slots (`homes`)
    slots    12 bytes each: the key's hash (int64), and the start of its range (uint32)
    8 bytes  padding

The hash is reversible, so the key is not stored. A range ends where the next slot's range starts.
An empty slot has the largest hash and an empty range. Four fifths of the slots are used, so a key
costs 15 bytes.

Collisions are resolved by ordered linear probing. A key's *home slot* is where its probe starts.
Keys are stored in ascending order of hash, each in the first free slot at or after its home slot,
so a probe stops at the first hash that is not smaller than the one sought.

Because of that order, a table can also be read one *chunk* at a time. The range of all hashes is
cut into `chunk_count` equal chunks, and the keys of one chunk are in consecutive slots.
"""

from typing import NamedTuple

import numpy as np

from recservice.kernels.compiler import I64, INT64_MAX, U8, kernel, step
from recservice.kernels.memory import (
    PADDING,
    Bytes,
    allocate,
    bytes_of,
    load_i64,
    load_u32,
    prefetch,
    store_i64,
)

MAX_RANGE_END = 2**32 - 1

_SLOT_BYTES = 12
_HEADER_BYTES = 8  # The number of home slots.
_BRANCHLESS_PROBES = 5
_PREFETCH_DISTANCE = 16  # How many look-ups ahead a batch prefetches.
_HALF = np.uint64(32)
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIER = np.uint64(0xD6E8FEB86659FD93)
_INVERSE_MULTIPLIER = np.uint64(pow(int(_MULTIPLIER), -1, 2**64))


class Range(NamedTuple):
    """The indexes from `start` up to, but not including, `end`."""

    start: int
    end: int


@step
def _mix(value: int, factor: np.uint64) -> int:
    """An xorshift-multiply bit mixer. The same steps with the inverse factor undo it."""
    x = np.uint64(value)
    x = (x ^ (x >> _HALF)) * factor
    x = (x ^ (x >> _HALF)) * factor
    return int(np.int64(x ^ (x >> _HALF)))


@step
def hash_of(key: int) -> int:
    """The hash by which tables store a key. It is one-to-one, and part of the file format."""
    return _mix(key, _MULTIPLIER)


@step
def key_of(hashed: int) -> int:
    """The inverse of `hash_of`."""
    return _mix(hashed, _INVERSE_MULTIPLIER)


@step
def quick_hash_of(key: int) -> np.uint64:
    """A 32-bit Fibonacci hash, for temporary tables. It is cheaper than `hash_of`, but one-way."""
    return (np.uint64(key) * _GOLDEN_RATIO) >> _HALF


@kernel
def hashes_of(keys: I64) -> I64:
    hashes = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        hashes[i] = hash_of(keys[i])
    return hashes


@kernel
def keys_of_hashes(hashes: I64) -> I64:
    """The keys that have these hashes: the inverse of `hashes_of`."""
    keys = np.empty(len(hashes), np.int64)
    for i in range(len(hashes)):
        keys[i] = key_of(hashes[i])
    return keys


@step
def hash_to_index(hashed: int, count: int) -> int:
    """Scale a hash into `range(count)`, by multiply-shift range reduction of its top 31 bits.

    Unlike a remainder, this needs no division, and a larger hash never gets a smaller index.
    """
    return (((hashed >> 33) + 2**30) * count) >> 31


@step
def _offset(slot: int) -> int:
    return _HEADER_BYTES + slot * _SLOT_BYTES


@step
def slot_count(table: Bytes) -> int:
    """The number of slots, without the last one, which only ends the range of the slot before."""
    return (table.size - _HEADER_BYTES - PADDING) // _SLOT_BYTES - 1


@step
def hash_at(table: Bytes, slot: int) -> int:
    return load_i64(table, _offset(slot))


@step
def start_at(table: Bytes, slot: int) -> int:
    return load_u32(table, _offset(slot) + 8)


@step
def range_at(table: Bytes, slot: int) -> Range:
    return Range(start_at(table, slot), start_at(table, slot + 1))


@step
def prefetch_slot(table: Bytes, slot: int) -> None:
    prefetch(table, _offset(slot))


@step
def prefetch_probe(table: Bytes, hashed: int) -> None:
    """Start loading the slots that `find` will most likely read."""
    at = _offset(hash_to_index(hashed, load_i64(table, 0)))
    prefetch(table, at)
    prefetch(table, at + 60)


@step
def slot_for(table: Bytes, hashed: int) -> int:
    """The first slot, from the home slot on, whose hash is not smaller than `hashed`.

    If the key is in the table, this is its slot.
    """
    slot = hash_to_index(hashed, load_i64(table, 0))
    # Most probes end within a few slots. Those are compared without branches, so that there is no
    # exit from a loop for the processor to mispredict.
    if _offset(slot + _BRANCHLESS_PROBES) < table.size:
        home = slot
        for i in range(_BRANCHLESS_PROBES):
            slot += hash_at(table, home + i) < hashed
    while hash_at(table, slot) < hashed:
        slot += 1
    return slot


@step
def _first_slot(table: Bytes, chunk: int, chunk_count: int) -> int:
    if chunk == chunk_count:
        return slot_count(table)
    return slot_for(table, (((chunk << 31) + chunk_count - 1) // chunk_count - 2**30) << 33)


@step
def slots_in(table: Bytes, chunk: int, chunk_count: int) -> Range:
    """The slots of one chunk's keys, with some empty slots among them.

    A key is in the chunk `hash_to_index(hashed, chunk_count)`.
    """
    return Range(_first_slot(table, chunk, chunk_count), _first_slot(table, chunk + 1, chunk_count))


@step
def find(table: Bytes, hashed: int) -> Range:
    """The range of the key with this hash. The range is empty if the key is absent."""
    slot = slot_for(table, hashed)
    found = range_at(table, slot)
    return Range(found.start, found.end if hash_at(table, slot) == hashed else found.start)


@step
def contains(table: Bytes, hashed: int) -> bool:
    found = find(table, hashed)
    return found.start < found.end


@kernel
def starts_in(table: Bytes, hashes: I64) -> I64:
    """For each hash, the start of its range, or -1 if it is absent.

    Software prefetching overlaps the cache misses of consecutive look-ups.
    """
    starts = np.empty(len(hashes), np.int64)
    for i in range(len(hashes)):
        prefetch_probe(table, hashes[min(i + _PREFETCH_DISTANCE, len(hashes) - 1)])
        start, end = find(table, hashes[i])
        starts[i] = start if start < end else -1
    return starts


@kernel
def _assign_slots(hashes: I64, homes: int) -> I64:
    """For each of the sorted hashes, the first free slot at or after its home slot."""
    slots = np.empty(len(hashes), np.int64)
    free = 0
    for i in range(len(hashes)):
        slots[i] = max(hash_to_index(hashes[i], homes), free)
        free = slots[i] + 1
    return slots


@kernel
def _write_slots(table: Bytes, homes: int, hashes: I64, bounds: I64, slots: I64) -> None:
    store_i64(table, 0, homes)
    i = 0
    for slot in range(slot_count(table) + 1):
        used = i < len(slots) and slots[i] == slot
        store_i64(table, _offset(slot), hashes[i] if used else INT64_MAX)
        # This stores 8 bytes into a field of 4. The next slot's hash overwrites the other 4.
        store_i64(table, _offset(slot) + 8, bounds[i])
        i += used


def build_table(hashes: I64, bounds: I64) -> tuple[U8, I64]:
    """Build the table in which `hashes[i]` finds the range `bounds[i]:bounds[i + 1]`.

    The hashes must be distinct and ascending, and no range may be empty. Returns the table's bytes,
    and the slot of each hash.
    """
    if bounds[-1] > MAX_RANGE_END:
        raise OverflowError("a table addresses fewer than 2^32 values")
    homes = len(hashes) * 5 // 4 + 1
    slots = _assign_slots(hashes, homes)
    # One empty slot stops the last probe, and one more ends its range.
    size = max(homes, int(slots[-1]) + 1 if len(slots) else 0) + 2
    table = allocate(_HEADER_BYTES + size * _SLOT_BYTES + PADDING)
    _write_slots(bytes_of(table), homes, hashes, bounds, slots)
    return table, slots


@kernel
def table_entries(table: Bytes, chunk: int, chunk_count: int) -> tuple[I64, I64, I64]:
    """The hash, range start and range end of every key in one chunk, in order of hash."""
    first, end = slots_in(table, chunk, chunk_count)
    entries, count = np.empty((3, end - first), np.int64), 0
    for slot in range(first, end):
        hashed, found = hash_at(table, slot), range_at(table, slot)
        if found.start < found.end:
            entries[0, count], entries[1, count], entries[2, count] = hashed, found.start, found.end
            count += 1
    return entries[0, :count].copy(), entries[1, :count].copy(), entries[2, :count].copy()
