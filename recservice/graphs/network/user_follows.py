"""One context as it stands now: what was built, and the changes since the moment it describes."""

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
from recservice.kernels.compiler import INT64_MIN, ZERO, kernel, step
from recservice.kernels.hash_table import Range, contains, find, hash_at
from recservice.kernels.memory import NO_BYTES, Bytes, struct_readers
from recservice.kernels.names import Id, id_of

UNCHANGED = -1


class LiveContextLayout(NamedTuple):
    partitions: Bytes
    pieces: Bytes
    as_of_ms: int


NO_CONTEXT = LiveContextLayout(NO_BYTES, NO_BYTES, 0)
live_count, live_at = struct_readers(NO_CONTEXT)


class LiveContext(NamedTuple):
    built: Context
    changes: LiveFollows
    as_of_ms: int = INT64_MIN
    """Changes dated before it do not count, whether or not they have been shed."""
    excluding: bool = False

    @property
    def layout(self) -> LiveContextLayout:
        return LiveContextLayout(self.built.layout, self.changes.layout, self.as_of_ms)


class UserFollows(NamedTuple):
    """One user's edges in one context."""

    user: int  # A hash, as is every account here.
    built: ContextLayout
    pieces: Bytes
    changed_in: Range  # The user has no change in any piece outside it.
    as_of_ms: int


class Change(NamedTuple):
    weight_bits: int  # Or UNFOLLOW, or UNCHANGED.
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
    return (
        not has_changes(user_follows)
        or latest_change(user_follows, account).weight_bits == UNCHANGED
    )


@step
def is_followed_by(user_follows: UserFollows, account: int, piece: int) -> bool:
    """Whether the user follows the account by virtue of the change in this piece."""
    change = latest_change(user_follows, account)
    return change.piece == piece and change.weight_bits != UNFOLLOW


@kernel
def is_among(user_follows: UserFollows, account: int) -> bool:
    if not is_unchanged(user_follows, account):
        return latest_change(user_follows, account).weight_bits != UNFOLLOW
    # Followers are listed by slot, and so by hash.
    low, high = find(user_follows.built.influencers, account)
    while low < high:
        middle = (low + high) >> 1
        follower = hash_at(user_follows.built.users, follower_at(user_follows.built, middle))
        if follower == user_follows.user:
            return True
        low, high = (middle + 1, high) if follower < user_follows.user else (low, middle)
    return False


@step
def has_edge(context: LiveContextLayout, home: int, user: int, account: int) -> bool:
    return is_among(user_follows_of(context, home, user), account)


@step
def id_among(user_follows: UserFollows, key: int) -> Id:
    """The id of the user, or of one of their influencers."""
    found = id_of(user_follows.built.names, key)
    for number in range(user_follows.changed_in.start, user_follows.changed_in.end):
        if key < 0 and not found.text.size:
            found = id_of(piece_at(user_follows.pieces, number).names, key)
    return found
