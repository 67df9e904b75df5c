"""Excluding contexts, such as blocks and mutes: where each applies, and in which directions.

An edge from a user to an account excludes that account for the user. In a context that applies
*both ways*, it also excludes the user for the account. The account's node may not hold the user's
partition, so such a context is indexed by account once more, from all of its partitions.
"""

from collections.abc import Collection
from enum import StrEnum
from typing import NamedTuple

from recservice.graphs.network.live_follows import UNFOLLOW, piece_at, piece_count
from recservice.graphs.network.user_follows import (
    NO_CONTEXT,
    UNCHANGED,
    LiveContext,
    LiveContextLayout,
    latest_change,
    user_follows_of,
)
from recservice.graphs.realtime.edges import (
    NO_LAYOUT,
    Edges,
    EdgesLayout,
    new_rows,
    seek,
    target_at,
)
from recservice.graphs.realtime.sorting import SOURCE_HASH, TARGET
from recservice.graphs.snapshot.context import (
    Context,
    follower_at,
    influencer_at,
    partition_at,
    partition_count,
)
from recservice.kernels.compiler import I64, ZERO, branchy_kernel, kernel, step
from recservice.kernels.hash_table import (
    find,
    hash_at,
    prefetch_probe,
    range_at,
    slot_count,
    start_at,
)
from recservice.kernels.memory import NO_BYTES, Bytes, struct_readers

_ALL_BITS = -1


class Purpose(StrEnum):
    """What an answer is for. A context's `applies_to` lists these."""

    ITEMS = "items"
    ACCOUNTS = "accounts"
    NOTIFICATIONS = "notifications"


class ExclusionLayout(NamedTuple):
    context: LiveContextLayout
    by_account: EdgesLayout  # The snapshot's edges reversed, or NO_LAYOUT if it applies one way.
    live_by_account: Bytes  # The layout of `LiveFollows.transposed`, or empty likewise.


exclusion_count, exclusion_at = struct_readers(ExclusionLayout(NO_CONTEXT, NO_LAYOUT, NO_BYTES))


class Signature(NamedTuple):
    """A Bloom filter of 128 bits, for the accounts that may be excluded for one user.

    Most users exclude a few accounts at most. So this spares a query nearly all of the look-ups
    that it would need for each influencer and each author, which are cache misses.
    """

    low: int
    high: int


class Exclusion(NamedTuple):
    """One excluding context at one moment. Immutable."""

    name: str
    context: LiveContext
    applies_to: Collection[str] = tuple(Purpose)
    by_account: Edges | None = None
    """The result of `index_by_account` if the context applies both ways."""

    @property
    def layout(self) -> ExclusionLayout:
        if self.by_account is None:
            return ExclusionLayout(self.context.layout, NO_LAYOUT, NO_BYTES)
        transposed = self.context.changes.transposed
        return ExclusionLayout(self.context.layout, self.by_account.layout, transposed.layout)


def index_by_account(context: Context) -> Edges:
    """An index from each account to the hashes of the users who exclude it: 8 bytes an edge."""
    rows = new_rows(_edge_count(context.layout))
    _list_reversed(context.layout, rows)
    return Edges.of(rows)


@kernel
def _edge_count(partitions: Bytes) -> int:
    count = 0
    for number in range(partition_count(partitions)):
        table = partition_at(partitions, number).influencers
        count += start_at(table, slot_count(table))
    return count


@kernel
def _list_reversed(partitions: Bytes, rows: I64) -> None:
    count = 0
    for number in range(partition_count(partitions)):
        partition = partition_at(partitions, number)
        for slot in range(slot_count(partition.influencers)):
            start, end = range_at(partition.influencers, slot)
            for edge in range(start, end):
                rows[count, SOURCE_HASH] = hash_at(partition.influencers, slot)
                rows[count, TARGET] = hash_at(partition.users, follower_at(partition, edge))
                count += 1


@step
def _bits_of(account: int) -> Signature:
    return Signature(1 << (account & 63), 1 << (account >> 6 & 63))


@step
def _with_account(signature: Signature, account: int) -> Signature:
    bits = _bits_of(account)
    return Signature(signature.low | bits.low, signature.high | bits.high)


@step
def may_have(signature: Signature, account: int) -> bool:
    bits = _bits_of(account)
    return (signature.low & bits.low != 0) & (signature.high & bits.high != 0)


@step
def _with_targets(signature: Signature, edges: EdgesLayout, user: int, most: int) -> Signature:
    start, end = find(edges.table, user)
    if end - start > most:
        return Signature(_ALL_BITS + ZERO, _ALL_BITS + ZERO)
    for edge in range(start, end):
        signature = _with_account(signature, target_at(edges, edge))
    return signature


@branchy_kernel
def signature_of(exclusions: Bytes, user: int, home: int, most: int) -> Signature:
    """A signature that has every account with an edge from the user, or a counting edge to them.

    If one list of such edges is longer than `most`, it is not read, and every account may be in.
    """
    signature = Signature(ZERO, ZERO)
    for number in range(exclusion_count(exclusions)):
        context, by_account, live_by_account = exclusion_at(exclusions, number)
        built = partition_at(context.partitions, home)
        prefetch_probe(built.users, user)
        if by_account.table.size:
            signature = _with_targets(signature, by_account, user, most)
        for pieces in (context.pieces, live_by_account):
            for piece in range(piece_count(pieces)):
                signature = _with_targets(signature, piece_at(pieces, piece).edges, user, most)
        start, end = find(built.users, user)
        if end - start > most:
            return Signature(_ALL_BITS + ZERO, _ALL_BITS + ZERO)
        for edge in range(start, end):
            account = hash_at(built.influencers, influencer_at(built, edge))
            signature = _with_account(signature, account)
    return signature


@step
def is_excluded_by(exclusion: ExclusionLayout, user: int, account: int) -> bool:
    """Whether the account has an edge to the user now, in a context that applies both ways."""
    if not exclusion.by_account.table.size:
        return False
    # Live changes are not partitioned, so any partition will do here.
    change = latest_change(user_follows_of(exclusion.context, ZERO, account), user)
    if change.weight_bits != UNCHANGED:
        return change.weight_bits != UNFOLLOW
    run = find(exclusion.by_account.table, user)
    edge = seek(exclusion.by_account, run, account, ZERO)
    return edge < run.end and target_at(exclusion.by_account, edge) == account
