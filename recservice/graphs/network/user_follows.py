"""Reading one user's follows in one context: the snapshot's edges, overridden by live changes.

A *change* is a live follow or unfollow (see `live_follows.py`). Users and accounts are passed as
hashes unless an argument is called `key`, and `home` is the user's partition.
"""

from typing import NamedTuple

from recservice.graphs.network.live_follows import (
    NO_SEQUENCE,
    UNFOLLOW,
    LiveFollows,
    piece_at,
    piece_count,
    precedence_at,
)
from recservice.graphs.realtime.edges import action_at, seek, target_at
from recservice.graphs.snapshot.context import Context, ContextLayout, follower_at, partition_at
from recservice.kernels.compiler import INT64_MIN, ZERO, kernel, step, subroutine
from recservice.kernels.hash_table import Range, contains, find, hash_at
from recservice.kernels.memory import NO_BYTES, Bytes, struct_readers
from recservice.kernels.names import Id, id_of

UNCHANGED = -1
"""In a `Change`, this means that no live change applies, so the snapshot decides."""


class LiveContextLayout(NamedTuple):
    partitions: Bytes  # The snapshot's partitions, to be read with `partition_at`.
    pieces: Bytes
    as_of_ms: int


NO_CONTEXT = LiveContextLayout(NO_BYTES, NO_BYTES, 0)
live_context_count, live_context_at = struct_readers(NO_CONTEXT)


class LiveContext(NamedTuple):
    """A context as it was built into the snapshot, with the live changes since. Immutable."""

    built: Context
    changes: LiveFollows
    as_of_ms: int = INT64_MIN
    """The moment that `built` describes. Earlier changes are ignored, even if still stored."""

    @property
    def layout(self) -> LiveContextLayout:
        return LiveContextLayout(self.built.layout, self.changes.layout, self.as_of_ms)


class UserFollows(NamedTuple):
    """Where to find one user's edges in one context. Make one with `user_follows_of`."""

    user: int  # The hash of the user's key.
    built: ContextLayout  # The user's partition of the snapshot.
    pieces: Bytes
    changed_in: Range  # The user has no changes in pieces outside this range.
    as_of_ms: int


class Change(NamedTuple):
    """The winning live change of one (user, account) pair."""

    weight_bits: int  # The bits of the float64 weight, or UNFOLLOW, or UNCHANGED.
    piece: int


@step
def user_follows_of(context: LiveContextLayout, home: int, user: int) -> UserFollows:
    first = end = 0
    for number in range(piece_count(context.pieces)):
        if contains(piece_at(context.pieces, number).edges.table, user):
            first, end = first if end else number, number + 1
    built = partition_at(context.partitions, home)
    return UserFollows(user, built, context.pieces, Range(first, end), context.as_of_ms)


@kernel
def latest_change(user_follows: UserFollows, account: int) -> Change:
    """The winning change of the user's edge to the account, among those since `as_of_ms`."""
    latest = Change(UNCHANGED + ZERO, UNCHANGED + ZERO)
    highest = user_follows.as_of_ms, NO_SEQUENCE + ZERO, UNCHANGED + ZERO
    for number in range(user_follows.changed_in.start, user_follows.changed_in.end):
        edges = piece_at(user_follows.pieces, number).edges
        run = find(edges.table, user_follows.user)
        edge = seek(edges, run, account, ZERO)
        if edge < run.end and target_at(edges, edge) == account:
            precedence = precedence_at(piece_at(user_follows.pieces, number), edge)
            if precedence > highest:
                highest, latest = precedence, Change(action_at(edges, edge), number)
    return latest


@step
def has_changes(user_follows: UserFollows) -> bool:
    return user_follows.changed_in.start < user_follows.changed_in.end


@step
def is_unchanged(user_follows: UserFollows, account: int) -> bool:
    """Whether no live change overrides what the snapshot says about this account."""
    return (
        not has_changes(user_follows)
        or latest_change(user_follows, account).weight_bits == UNCHANGED
    )


@step
def follows_in_piece(user_follows: UserFollows, account: int, piece: int) -> bool:
    """Whether the winning change for this account is a follow, and is the one in this piece.

    A loop over all pieces uses this to count each live follow exactly once.
    """
    change = latest_change(user_follows, account)
    return change.piece == piece and change.weight_bits != UNFOLLOW


@kernel
def is_following(user_follows: UserFollows, account: int) -> bool:
    """Whether the user has an edge to the account now."""
    if not is_unchanged(user_follows, account):
        return latest_change(user_follows, account).weight_bits != UNFOLLOW
    return is_in_snapshot(user_follows, account)


@step
def is_in_snapshot(user_follows: UserFollows, account: int) -> bool:
    """Whether the snapshot has the user's edge to the account, whatever has changed since."""
    # The user's own list is sorted by weight, so binary search the account's followers instead.
    # They are sorted by slot, and so by hash.
    low, high = find(user_follows.built.influencers, account)
    while low < high:
        middle = (low + high) >> 1
        follower = hash_at(user_follows.built.users, follower_at(user_follows.built, middle))
        if follower == user_follows.user:
            return True
        low, high = (middle + 1, high) if follower < user_follows.user else (low, middle)
    return False


@subroutine
def has_edge(context: LiveContextLayout, home: int, user: int, account: int) -> bool:
    return is_following(user_follows_of(context, home, user), account)


@step
def id_in_follows(user_follows: UserFollows, key: int) -> Id:
    """The id of the user, or of one of their influencers, with its text if it has one."""
    found = id_of(user_follows.built.names, key)
    for number in range(user_follows.changed_in.start, user_follows.changed_in.end):
        if key < 0 and not found.text.size:
            found = id_of(piece_at(user_follows.pieces, number).names, key)
    return found
