"""One partition of a context, with its transpose, as it lies in a file.

Two tables lead from a user to their influencers, and from an influencer to their followers in
this partition. Both lists hold slot numbers of the other table, in as few bits as that needs, so
an edge costs about 5 bytes for both directions, and a distinct user or influencer costs 15.
Influencers are listed by falling weight, then by id; followers by slot. A weight is a number into
the list of distinct weights, which takes no bits when there is only one.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from recservice.errors import UnavailableError
from recservice.kernels.compiler import F64, I64, U8, kernel, step
from recservice.kernels.hash_table import build_table, find, hash_at, hash_of, key_of, prefetch_slot
from recservice.kernels.ids import partition_of
from recservice.kernels.memory import (
    NO_BYTES,
    Bytes,
    StructArray,
    bytes_of,
    load_bits,
    load_f64,
    prefetch,
    struct_readers,
)
from recservice.kernels.names import Names, NamesLayout
from recservice.storage.array_files import read_file, write_file

KIND = "context"
_ARRAYS = ("users", "influencers", "follows", "followers", "weights")


class Widths(NamedTuple):
    user_bits: int
    influencer_bits: int
    weight_bits: int


class ContextLayout(NamedTuple):
    users: Bytes  # A table into `follows`.
    influencers: Bytes  # A table into `followers`.
    follows: Bytes  # For each edge an influencer's slot, then a weight's number.
    followers: Bytes  # For each edge a user's slot.
    weights: Bytes  # Distinct float64, falling.
    widths: Widths
    names: NamesLayout


class Influencers(NamedTuple):
    keys: I64
    weights: F64


class ContextPartition:
    """Immutable."""

    def __init__(self, arrays: Mapping[str, U8], widths: Widths) -> None:
        self._arrays = arrays
        self.names = Names.from_arrays(arrays)
        users, influencers, follows, followers, weights = (bytes_of(arrays[a]) for a in _ARRAYS)
        self.layout = ContextLayout(
            users, influencers, follows, followers, weights, widths, self.names.layout
        )

    @classmethod
    def empty(cls) -> Self:
        table, _ = build_table(np.zeros(0, np.int64), np.zeros(1, np.int64))
        return cls(defaultdict(lambda: table), Widths(0, 0, 0))

    @classmethod
    def read(cls, path: Path, checksum: str) -> Self:
        _, facts, arrays = read_file(path, checksum, KIND)
        return cls(arrays, Widths(**facts))

    def write(self, path: Path) -> str:
        return write_file(path, KIND, self.layout.widths._asdict(), self._arrays)


class NotHeldError(UnavailableError):
    def __init__(self, partition: int) -> None:
        super().__init__(f"This node does not hold partition {partition}. Ask the proxy.")


class NotWholeError(UnavailableError):
    def __init__(self) -> None:
        super().__init__(
            "A walk needs a node with the whole graph. Start one with `recservice node --whole`; "
            "or, for WhoToFollow, run `recservice derive who-to-follow`."
        )


class Context:
    """The partitions that a node holds, out of `count`. To kernels, the others are empty."""

    def __init__(self, partitions: Mapping[int, ContextPartition], count: int) -> None:
        self.partitions, self.count = partitions, count
        every = [partitions.get(number) or _empty() for number in range(count)]
        self._rows = StructArray((partition.layout for partition in every), every)
        self.layout = self._rows.layout
        """For kernels, which read it with `partition_count` and `partition_at`."""

    @classmethod
    def empty(cls, held: Iterable[int], count: int) -> Self:
        return cls(dict.fromkeys(held, _empty()), count)

    def home_of(self, user: bytes) -> int:
        """The user's partition, which must be among those held."""
        number = partition_of(user, self.count)
        if number not in self.partitions:
            raise NotHeldError(number)
        return number

    @property
    def is_whole(self) -> bool:
        return len(self.partitions) == self.count

    @property
    def max_user_slots(self) -> int:
        bits = (partition.layout.widths.user_bits for partition in self.partitions.values())
        return 1 << max(bits, default=0)


@cache
def _empty() -> ContextPartition:
    return ContextPartition.empty()


_EXAMPLE = ContextLayout(
    NO_BYTES,
    NO_BYTES,
    NO_BYTES,
    NO_BYTES,
    NO_BYTES,
    Widths(0, 0, 0),
    NamesLayout(NO_BYTES, NO_BYTES),
)

partition_count, partition_at = struct_readers(_EXAMPLE)


@step
def influencer_at(context: ContextLayout, edge: int) -> int:
    """A slot of `influencers`, for an edge in a user's range."""
    widths = context.widths
    at = edge * (widths.influencer_bits + widths.weight_bits)
    return load_bits(context.follows, at, widths.influencer_bits)


@step
def weight_number_at(context: ContextLayout, edge: int) -> int:
    widths = context.widths
    at = edge * (widths.influencer_bits + widths.weight_bits) + widths.influencer_bits
    return load_bits(context.follows, at, widths.weight_bits)


@step
def follower_at(context: ContextLayout, edge: int) -> int:
    """A slot of `users`, for an edge in an influencer's range."""
    return load_bits(context.followers, edge * context.widths.user_bits, context.widths.user_bits)


@step
def prefetch_followers(context: ContextLayout, edge: int) -> None:
    prefetch(context.followers, edge * context.widths.user_bits >> 3)


@kernel
def influencers_of(context: ContextLayout, user: int, limit: int) -> Influencers:
    """The user's strongest influencers, up to `limit`."""
    edges = find(context.users, hash_of(user))
    count = min(edges.end - edges.start, limit)
    keys, weights = np.empty(count, np.int64), np.empty(count, np.float64)
    for i in range(count):
        keys[i] = influencer_at(context, edges.start + i)
        prefetch_slot(context.influencers, keys[i])
        weights[i] = load_f64(context.weights, 8 * weight_number_at(context, edges.start + i))
    for i in range(count):
        keys[i] = key_of(hash_at(context.influencers, keys[i]))
    return Influencers(keys, weights)
