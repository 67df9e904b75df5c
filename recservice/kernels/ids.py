"""Converting ids to 64-bit keys, and finding the partition that a user belongs to.

An id that is the plain decimal form of a number below 2^63 has that number as its key. Any other id
has a negative key, made of 63 bits of its SipHash-1-3, and its text is stored separately (see
`names.py`). Keys are stored in files, so none of this can change.
"""

import numpy as np

from recservice.kernels.compiler import (
    I64,
    INT64_MAX,
    INT64_MIN,
    U8,
    ZERO,
    kernel,
    kernel_with_gil,
    step,
)
from recservice.kernels.texts import Texts

_MAX_DIGITS = 19

_U = np.uint64
_State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@step
def _rotate(x: np.uint64, bits: int) -> np.uint64:
    return (x << _U(bits)) | (x >> _U(64 - bits))


@step
def _sip_round(a: np.uint64, b: np.uint64, c: np.uint64, d: np.uint64) -> _State:
    a, c = a + b, c + d
    b, d = _rotate(b, 13) ^ a, _rotate(d, 16) ^ c
    a, c = _rotate(a, 32) + d, c + b
    b, d = _rotate(b, 17) ^ c, _rotate(d, 21) ^ a
    return a, b, _rotate(c, 32), d


@step
def _little_endian(data: U8, start: int, end: int) -> int:
    word = 0
    for at in range(start, end):
        word |= int(np.int64(data[at])) << (8 * (at - start))
    return word


@step
def siphash13(data: U8, start: int, end: int) -> int:
    """SipHash-1-3 of `data[start:end]`, under an all-zero key.

    Unlike faster hashes, it cannot be inverted to forge an id with the same key as another.
    """
    a, b = _U(0x736F6D6570736575), _U(0x646F72616E646F6D)
    c, d = _U(0x6C7967656E657261), _U(0x7465646279746573)
    for at in range(start, end + 1, 8):
        word = _U(_little_endian(data, at, min(at + 8, end)))
        if at + 8 > end:
            word |= _U(end - start) << _U(56)
        a, b, c, d = _sip_round(a, b, c, d ^ word)
        a ^= word
    c ^= _U(0xFF)
    for _ in range(3):
        a, b, c, d = _sip_round(a, b, c, d)
    return int(np.int64(a ^ b ^ c ^ d))


@step
def _plain_number(data: U8, start: int, end: int) -> int:
    """The text as a number, or -1 unless it is plain decimal (no leading zero) and below 2^63."""
    if not 0 < end - start <= _MAX_DIGITS or (data[start] == ord("0") and end - start > 1):
        return -1
    number = _U(0)
    for at in range(start, end):
        if not ord("0") <= data[at] <= ord("9"):
            return -1
        number = number * _U(10) + _U(data[at] - ord("0"))
    return int(np.int64(number)) if number <= _U(INT64_MAX) else -1


@step
def key_in(data: U8, start: int, end: int) -> int:
    """The key of the id in `data[start:end]`."""
    number = _plain_number(data, start, end)
    return number if number >= 0 else siphash13(data, start, end) | INT64_MIN


@kernel
def key_of_id(id_: bytes) -> int:
    return key_in(np.frombuffer(id_, np.uint8), ZERO, len(id_))


@kernel
def keys_of(ids: Texts) -> I64:
    data, starts, ends = ids
    keys = np.empty(len(starts), np.int64)
    for i in range(len(keys)):
        keys[i] = key_in(data, starts[i], ends[i])
    return keys


@step
def _murmur2(data: U8, start: int, end: int) -> int:
    """The 32-bit MurmurHash2, with the seed that Kafka's Java client uses."""
    factor, mask = 0x5BD1E995, 0xFFFFFFFF
    tail = end - (end - start) % 4
    state = 0x9747B28C ^ (end - start)
    for at in range(start, tail, 4):
        word = (_little_endian(data, at, at + 4) * factor) & mask
        state = ((state * factor) ^ ((word ^ (word >> 24)) * factor)) & mask
    if tail < end:
        state = ((state ^ _little_endian(data, tail, end)) * factor) & mask
    state = ((state ^ (state >> 13)) * factor) & mask
    return state ^ (state >> 15)


@kernel
def partition_in(data: U8, start: int, end: int, partitions: int) -> int:
    """`partition_of` for the id in `data[start:end]`."""
    return (_murmur2(data, start, end) & 0x7FFFFFFF) % partitions


@kernel_with_gil
def partition_of(user: bytes, partitions: int) -> int:
    """The partition in which Kafka's Java partitioner would put a record keyed by this user."""
    return partition_in(np.frombuffer(user, np.uint8), ZERO, len(user), partitions)


@kernel
def partitions_of(users: Texts, partitions: int) -> I64:
    data, starts, ends = users
    result = np.empty(len(starts), np.int64)
    for i in range(len(result)):
        result[i] = partition_in(data, starts[i], ends[i], partitions)
    return result
