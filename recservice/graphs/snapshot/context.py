"""A context in a snapshot: weighted edges from users to their influencers, partitioned by user.

A partition is one immutable file, which holds its edges in both directions. Each direction is in
CSR form, with a hash table in place of the array of offsets:

    users        a hash table from a user to a range of `follows`
    follows      for each edge, a slot of `influencers` and then an index into `weights`
    influencers  a hash table from an influencer to a range of `followers`
    followers    for each edge, a slot of `users`
    weights      the distinct weights as float64, descending (dictionary encoding)

A user's influencers are sorted by falling weight, then by id. An influencer's followers are only
those in this partition, and are sorted by slot.

Slots and indexes are bit-packed in as few bits as they need, so a weight takes no bits if all
weights are equal. An edge costs about 5 bytes for both directions, and each distinct user or
influencer costs 15.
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
    """The number of bits in a slot of `users`, a slot of `influencers` and a weight's index."""

    user_bits: int
    influencer_bits: int
    weight_bits: int


class ContextLayout(NamedTuple):
    users: Bytes  # A hash table into `follows`.
    influencers: Bytes  # A hash table into `followers`.
    follows: Bytes  # For each edge, an influencer's slot and then a weight's index.
    followers: Bytes  # For each edge, a user's slot.
    weights: Bytes  # Distinct float64, descending.
    widths: Widths
    names: NamesLayout


class Influencers(NamedTuple):
    keys: I64
    weights: F64


class ContextPartition:
    """Owns the arrays of one partition. Kernels read them through `layout`. Immutable."""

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
    """The partitions of a context that a node holds, out of `count`. Immutable.

    To kernels, a partition that is not held looks empty.
    """

    def __init__(self, partitions: Mapping[int, ContextPartition], count: int) -> None:
        self.partitions, self.count = partitions, count
        every = [partitions.get(number) or _empty() for number in range(count)]
        self._structs = StructArray((partition.layout for partition in every), every)
        self.layout = self._structs.layout
        """The partitions' layouts, which kernels read with `partition_count` and `partition_at`."""

    @classmethod
    def empty(cls, held: Iterable[int], count: int) -> Self:
        return cls(dict.fromkeys(held, _empty()), count)

    def partition_of_user(self, user: bytes) -> int:
        """The user's partition. Raises NotHeldError if this node does not hold it."""
        number = partition_of(user, self.count)
        if number not in self.partitions:
            raise NotHeldError(number)
        return number

    @property
    def is_whole(self) -> bool:
        return len(self.partitions) == self.count

    @property
    def max_user_slots(self) -> int:
        """A number greater than any slot that `follower_at` can return for a held partition."""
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
    """The influencer of an edge in `follows`, as a slot of the `influencers` table."""
    widths = context.widths
    at = edge * (widths.influencer_bits + widths.weight_bits)
    return load_bits(context.follows, at, widths.influencer_bits)


@step
def weight_number_at(context: ContextLayout, edge: int) -> int:
    """The weight of an edge in `follows`, as an index into `weights`."""
    widths = context.widths
    at = edge * (widths.influencer_bits + widths.weight_bits) + widths.influencer_bits
    return load_bits(context.follows, at, widths.weight_bits)


@step
def follower_at(context: ContextLayout, edge: int) -> int:
    """The user of an edge in `followers`, as a slot of the `users` table."""
    return load_bits(context.followers, edge * context.widths.user_bits, context.widths.user_bits)


@step
def prefetch_followers(context: ContextLayout, edge: int) -> None:
    prefetch(context.followers, edge * context.widths.user_bits >> 3)


@kernel
def influencers_of(context: ContextLayout, user: int, limit: int) -> Influencers:
    """The strongest influencers, up to `limit`, of the user with this key.

    The first pass keeps slots in `keys` and prefetches them, so that their cache misses overlap.
    The second pass replaces each slot with its key.
    """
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
