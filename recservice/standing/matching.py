"""From a batch of events to its candidates.

A pair of a user and an item fires, which means that it makes a candidate, if it did not match just
before an event and does match just after it. The graphs alone can tell that, so nothing is
remembered between batches.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from recservice.graphs.network.live_follows import ID_BUFFER_BYTES, partition_of_id
from recservice.graphs.network.scope import Scope, scope_at
from recservice.graphs.network.user_follows import LiveContext, id_in_follows
from recservice.graphs.realtime.events import Events, concatenate_events, no_events
from recservice.graphs.realtime.item_index import ItemIndexedView
from recservice.graphs.snapshot.context import partition_at
from recservice.graphs.visibility import brief_visibility_of, own_user_follows
from recservice.kernels.compiler import I64, U8, ZERO, Flags, kernel
from recservice.kernels.hash_table import (
    hash_at,
    hashes_of,
    key_of,
    table_entries,
)
from recservice.kernels.memory import Bytes
from recservice.kernels.names import Id
from recservice.kernels.texts import Texts, take, texts_from_spans
from recservice.standing.audience import FollowerScratch, actors_of, list_followers, live_followers
from recservice.standing.candidates import (
    Match,
    max_candidate_bytes,
    named_influencers,
    put_candidate,
)
from recservice.standing.item_history import (
    BACKTEST,
    BATCH,
    MISSED,
    Workload,
    first_row,
    history_of,
    is_by_one_actor,
    name_in,
    prefetch_item,
)
from recservice.standing.pair_matching import (
    TIME,
    Recipient,
    Scratch,
    events_for_user,
    firing_moments,
    last_trigger,
    scratch_for,
)
from recservice.standing.pattern import Pattern

CHUNK_CANDIDATES = 4096

_CHUNK_BYTES = 2**20
# A chunk also ends after this many items or users, so that the caller can check a deadline even
# while nothing matches.
_CHUNK_ITEMS = 2000
_CHUNK_USERS = 200_000
# The rows of `_Chunk.metadata`. The first four are offsets in `_Chunk.data`.
_START, _END, _USER_START, _USER_END, _TIME, _PARTITION = range(6)


class Candidates(NamedTuple):
    """A chunk of candidates, as columns."""

    values: Texts
    """Serialized Candidate messages."""
    users: Texts
    times_ms: I64
    partitions: I64
    """The partition of each candidate's user."""

    def take(self, rows: I64) -> Candidates:
        values, users = take(self.values, rows), take(self.users, rows)
        return Candidates(values, users, self.times_ms[rows], self.partitions[rows])


class _Cursor(NamedTuple):
    """Where the next chunk resumes: an index for each of the four loops of `_match_chunk`.

    Part 0 of an item is its direct actors. Part `p + 1` is the followers in partition `p`.
    """

    item: int = 0
    part: int = 0
    user: int = 0
    firing: int = 0


class _Chunk(NamedTuple):
    """The output buffers of `_match_chunk`."""

    data: U8  # The serialized candidates.
    metadata: I64  # A column for each candidate.
    filled: I64  # Two numbers: how many candidates are written, and how many bytes.


class MatchTask(NamedTuple):
    """What to match: a pattern, for the users of some partitions."""

    pattern: Pattern
    scope: Scope
    partitions: Collection[int]


class Matcher:
    """Finds candidates, a bounded chunk at a time. A chunk may be empty.

    It keeps only working memory between calls, and only one thread may use it.
    """

    def __init__(self) -> None:
        self._followers = FollowerScratch(np.zeros(0, np.int32), np.empty(0, np.int64))

    def of_batch(
        self, task: MatchTask, before: ItemIndexedView, graph: int, events: Events
    ) -> Iterator[Candidates]:
        """The candidates that a batch of events fires.

        `before` has the pattern's graphs as they were before the batch, and `graph` is the number
        of the one that the batch belongs to.
        """
        graph_of = np.full(len(events.users), graph)
        return self._chunks(task, _workload_of(before, BATCH, graph_of, events), (before, events))

    def of_missed(
        self, task: MatchTask, now: ItemIndexedView, missed: Sequence[Events]
    ) -> Iterator[Candidates]:
        """The candidates of the pairs that match now, and would not without the missed events.

        `missed` has the events of each graph. The graphs in `now` already contain them, and the
        order in which they came makes no difference.
        """
        graph_of = np.repeat(np.arange(len(missed)), [len(each.users) for each in missed])
        events = concatenate_events(missed)
        return self._chunks(task, _workload_of(now, MISSED, graph_of, events), (now, events))

    def of_all(self, task: MatchTask, graphs: ItemIndexedView) -> Iterator[Candidates]:
        """The candidates that all live events would have fired, had they come in order of time."""
        none, events = np.zeros(0, np.int64), no_events()
        tables = (index.layout.table for index in graphs.indexes)
        items = np.unique(np.concatenate([none, *(table_entries(t, 0, 1)[0] for t in tables)]))
        work = _workload_of(graphs, BACKTEST, none, events)
        work = work._replace(items=items, bounds=np.zeros(len(items) + 1, np.int64))
        return self._chunks(task, work, (graphs, events))

    def _chunks(self, task: MatchTask, work: Workload, keep_alive: object) -> Iterator[Candidates]:
        """`work` has only addresses, so this generator holds their owners in `keep_alive`."""
        pattern, scope, partitions = task
        wanted, cursor = np.zeros(scope.context.built.count, np.bool_), _Cursor()
        wanted[list(partitions)] = True
        followers, transposed = self._memory_for(scope.context), scope.context.changes.transposed
        while cursor.item < len(work.items):
            cursor, chunk = _match_chunk(
                pattern, scope.layout, transposed.layout, wanted, work, followers, cursor
            )
            metadata, data = chunk.metadata[:, : chunk.filled[0]], chunk.data[: chunk.filled[1]]
            yield Candidates(
                texts_from_spans(data, metadata[_START], metadata[_END]),
                texts_from_spans(data, metadata[_USER_START], metadata[_USER_END]),
                metadata[_TIME],
                metadata[_PARTITION],
            )

    def _memory_for(self, context: LiveContext) -> FollowerScratch:
        """The working memory, grown if this context needs more."""
        (counts, listed), slots = self._followers, context.built.max_user_slots + 1
        if len(counts) < slots or len(listed) < slots + context.changes.count:
            slots, changes = max(slots, len(counts)), 2 * context.changes.count
            self._followers = FollowerScratch(
                np.zeros(slots, np.int32), np.empty(slots + changes, np.int64)
            )
        return self._followers


def _workload_of(graphs: ItemIndexedView, kind: int, graph_of: I64, events: Events) -> Workload:
    """Group the events by item. An item's events keep their order in the batch."""
    users, items, actions, times_ms, retracts, names = events
    order = np.argsort(items, kind="stable")
    items = items[order]
    starts = np.flatnonzero(np.append(True, items[1:] != items[:-1])[: len(items)])
    hashes, bounds = hashes_of(items[starts]), np.append(starts, len(items))
    columns = graph_of, users, actions, times_ms, retracts
    return Workload(graphs.layout, kind, hashes, bounds, order, *columns, names.layout)


@kernel
def _write_candidate(
    pattern: Pattern, match: Match, user: Id, scratch: Scratch, top: I64, chunk: _Chunk
) -> None:
    """Append a candidate to the chunk. The caller fills in its partition."""
    count, start = chunk.filled[0], chunk.filled[1]
    user_start, user_end, end = put_candidate(
        chunk.data, start, pattern, match, user, scratch.by_actor, top
    )
    metadata = chunk.metadata
    metadata[_START, count], metadata[_END, count] = start, end
    metadata[_USER_START, count], metadata[_USER_END, count] = user_start, user_end
    metadata[_TIME, count] = match.events[match.last, TIME]
    chunk.filled[0], chunk.filled[1] = count + 1, end


@kernel
def _match_chunk(
    pattern: Pattern,
    scope: Bytes,
    transposed: Bytes,
    wanted: Flags,
    work: Workload,
    followers: FollowerScratch,
    cursor: _Cursor,
) -> tuple[_Cursor, _Chunk]:
    """Match from `cursor` on until the chunk ends. Returns the next cursor, and the chunk.

    `transposed` is the layout of the transposed live follows, and `wanted` flags the partitions
    whose users are matched.
    """
    data = np.empty(_CHUNK_BYTES + max_candidate_bytes(pattern), np.uint8)
    chunk = _Chunk(data, np.empty((6, CHUNK_CANDIDATES), np.int64), np.zeros(2, np.int64))
    top = np.empty(named_influencers(pattern), np.int64)
    id_buffer = np.empty(ID_BUFFER_BYTES, np.uint8)
    context = scope_at(scope, 0).context.partitions
    partitions, stop = len(wanted), min(cursor.item + _CHUNK_ITEMS, len(work.items))
    _, first_part, first_user, first_firing = cursor
    users_evaluated = 0
    for item in range(cursor.item, stop):
        prefetch_item(work, min(item + 1, stop - 1))
        history = history_of(pattern, work, item)
        if len(history.rows) <= pattern.min_influencers:
            continue
        actors, scratch = actors_of(pattern, history), scratch_for(pattern, history)
        live = live_followers(pattern, transposed, partitions, actors)
        has_sole_actor = is_by_one_actor(history)
        for part in range(first_part, 1 + partitions * (len(actors.fresh) > 0)):
            home = max(part - 1, 0)
            partition, slots, size = partition_at(context, home), ZERO, len(actors.direct)
            if part and not wanted[home]:
                continue
            if part:
                slots, size = list_followers(pattern, partition, home, actors, live, followers)
            for position in range(first_user, size):
                users_evaluated += 1
                if users_evaluated > _CHUNK_USERS:
                    return _Cursor(item, part, position, first_firing), chunk
                if part:
                    user = followers.listed[position]
                    user = hash_at(partition.users, user) if position < slots else user
                    # A direct actor has been evaluated in part 0.
                    if actors.is_direct[first_row(history, user)]:
                        continue
                else:
                    user = actors.direct[position]
                    name = name_in(work, history, first_row(history, user), key_of(user))
                    home = partition_of_id(name, partitions, id_buffer)
                    if not wanted[home]:
                        continue
                visibility = brief_visibility_of(scope, user, home)
                recipient = Recipient(visibility, part > 0 and has_sole_actor)
                events = events_for_user(pattern, recipient, history, scratch)
                for firing in range(
                    first_firing, firing_moments(pattern, history, events, scratch)
                ):
                    if chunk.filled[0] == CHUNK_CANDIDATES or chunk.filled[1] >= _CHUNK_BYTES:
                        return _Cursor(item, part, position, firing), chunk
                    moment = scratch.moments[firing]
                    last = last_trigger(pattern, history, events, moment, scratch.by_actor)
                    if part:
                        name = id_in_follows(own_user_follows(visibility), key_of(user))
                    chunk.metadata[_PARTITION, chunk.filled[0]] = home
                    match = Match(work, history, events, moment, last)
                    _write_candidate(pattern, match, name, scratch, top, chunk)
                first_firing = 0
            first_user = 0
        first_part = 0
    return _Cursor(stop, first_part, first_user, first_firing), chunk
