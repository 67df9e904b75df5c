"""From a batch of events to its candidates.

A pair of a user and an item fires, which means that it makes a candidate, if it did not match just
before an event and does match just after it. The graphs alone can tell that, so nothing is
remembered between batches.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from recservice.graphs.network.live_follows import ID_BUFFER_BYTES, partition_of_id
from recservice.graphs.network.scope import Scope, scope_at
from recservice.graphs.network.user_follows import LiveContext, id_in_follows
from recservice.graphs.realtime.events import Events, concatenate_events, no_events
from recservice.graphs.realtime.item_index import ItemIndexedView
from recservice.graphs.snapshot.context import partition_at
from recservice.graphs.visibility import brief_visibility_of, own_user_follows
from recservice.kernels import wire
from recservice.kernels.compiler import I64, U8, ZERO, Flags, kernel, step
from recservice.kernels.hash_table import hashes_of, key_of
from recservice.kernels.memory import Bytes
from recservice.kernels.names import Id
from recservice.kernels.texts import Texts, take, texts_from_spans
from recservice.standing.actors import actors_of
from recservice.standing.audience import (
    EVALUATION_COST,
    LOOK_UP_COST,
    MAX_LINKS,
    NOT_LINKED,
    FollowerScratch,
    follower_runs,
    list_followers,
    prefetch_actors,
)
from recservice.standing.candidates import (
    USER,
    Match,
    max_candidate_bytes,
    named_influencers,
    put_candidate,
)
from recservice.standing.item_history import (
    BACKTEST,
    BATCH,
    MISSED,
    ItemHistory,
    Workload,
    first_row,
    history_of,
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
# A chunk also ends after this much work, so that the caller can check a deadline even while nothing
# matches. In the unit of `LOOK_UP_COST`, it is about a twentieth of a second.
_CHUNK_COST = 30_000_000
_ITEM_COST = 1000
_ALL_IN_FULL = np.ones(CHUNK_CANDIDATES, np.bool_)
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
    top: I64  # Working memory for `put_candidate`.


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
        self._followers = _follower_scratch(0, 0)

    def of_batch(
        self, task: MatchTask, before: ItemIndexedView, graph: int, events: Events
    ) -> Iterator[Candidates]:
        """The candidates that a batch of events fires.

        `before` has the pattern's graphs as they were before the batch, and `graph` is the number
        of the one that the batch belongs to.
        """
        graph_of = np.full(len(events.users), graph)
        return self._in_full(task, _workload_of(before, BATCH, graph_of, events), (before, events))

    def of_missed(
        self, task: MatchTask, now: ItemIndexedView, missed: Sequence[Events]
    ) -> Iterator[Candidates]:
        """The candidates of the pairs that match now, and would not without the missed events.

        `missed` has the events of each graph. The graphs in `now` already contain them, and the
        order in which they came makes no difference.
        """
        graph_of = np.repeat(np.arange(len(missed)), [len(each.users) for each in missed])
        events = concatenate_events(missed)
        return self._in_full(task, _workload_of(now, MISSED, graph_of, events), (now, events))

    def of_retained(
        self, task: MatchTask, graphs: ItemIndexedView, items: I64, in_full: Callable[[], Flags]
    ) -> Iterator[tuple[Candidates, float]]:
        """The candidates that the items' live events would have fired, had they come in order.

        `items` are hashes. Each chunk comes with the number of items that are done, in which an
        unfinished item counts as a fraction.

        `in_full` is called before each chunk, and returns a flag for each candidate that the chunk
        may have. Only the flagged candidates are serialized. The values of the others are empty.
        """
        events = no_events()
        work = _workload_of(graphs, BACKTEST, np.zeros(0, np.int64), events)
        work = work._replace(items=items, bounds=np.zeros(len(items) + 1, np.int64))
        parts = task.scope.context.built.count + 1
        for chunk, cursor in self._chunks(task, work, in_full, (graphs, events)):
            yield chunk, cursor.item + cursor.part / parts

    def _in_full(self, task: MatchTask, work: Workload, keep_alive: object) -> Iterator[Candidates]:
        return (chunk for chunk, _ in self._chunks(task, work, lambda: _ALL_IN_FULL, keep_alive))

    def _chunks(
        self, task: MatchTask, work: Workload, in_full: Callable[[], Flags], keep_alive: object
    ) -> Iterator[tuple[Candidates, _Cursor]]:
        """`work` has only addresses, so this generator holds their owners in `keep_alive`."""
        pattern, scope, partitions = task
        wanted, cursor = np.zeros(scope.context.built.count, np.bool_), _Cursor()
        wanted[list(partitions)] = True
        followers, transposed = self._memory_for(scope.context), scope.context.changes.transposed
        while cursor.item < len(work.items):
            cursor, chunk = _match_chunk(
                pattern,
                scope.layout,
                transposed.layout,
                wanted,
                work,
                followers,
                in_full(),
                _CHUNK_COST,
                cursor,
            )
            metadata, data = chunk.metadata[:, : chunk.filled[0]], chunk.data[: chunk.filled[1]]
            candidates = Candidates(
                texts_from_spans(data, metadata[_START], metadata[_END]),
                texts_from_spans(data, metadata[_USER_START], metadata[_USER_END]),
                metadata[_TIME],
                metadata[_PARTITION],
            )
            yield candidates, cursor

    def _memory_for(self, context: LiveContext) -> FollowerScratch:
        """The working memory, grown if this context needs more."""
        (states, _, listed, _), slots = self._followers, context.built.max_user_slots + 1
        if len(states) < slots or len(listed) < slots + context.changes.count:
            self._followers = _follower_scratch(max(slots, len(states)), 2 * context.changes.count)
        return self._followers


def _follower_scratch(slots: int, changes: int) -> FollowerScratch:
    return FollowerScratch(
        np.zeros(slots, np.uint32),
        np.empty(MAX_LINKS, np.int64),
        np.empty(slots + changes, np.int64),
        np.empty(slots + changes, np.int32),
    )


def _workload_of(graphs: ItemIndexedView, kind: int, graph_of: I64, events: Events) -> Workload:
    """Group the events by item. An item's events keep their order in the batch."""
    users, items, actions, times_ms, retracts, names = events
    order = np.argsort(items, kind="stable")
    items = items[order]
    starts = np.flatnonzero(np.append(True, items[1:] != items[:-1])[: len(items)])
    hashes, bounds = hashes_of(items[starts]), np.append(starts, len(items))
    columns = graph_of, users, actions, times_ms, retracts
    return Workload(graphs.layout, kind, hashes, bounds, order, *columns, names.layout)


@step
def _history_cost(history: ItemHistory) -> int:
    """It takes a look-up to read each event, even one without a role. `heads` has room for all."""
    return _ITEM_COST + LOOK_UP_COST * len(history.heads) // 4


@step
def _write_candidate(
    pattern: Pattern, match: Match, user: Id, scratch: Scratch, in_full: bool, chunk: _Chunk
) -> None:
    """Append a candidate to the chunk, or only its user and time. The caller adds its partition."""
    (data, metadata, filled, top), count, start = chunk, chunk.filled[0], chunk.filled[1]
    if in_full:
        user_start, user_end, end = put_candidate(
            data, start, pattern, match, user, scratch.by_actor, top
        )
    else:
        user_end = wire.put_id(data, start, USER, user)
        user_start, start, end = wire.read_field(data, start, user_end).value, user_end, user_end
    metadata[_START, count], metadata[_END, count] = start, end
    metadata[_USER_START, count], metadata[_USER_END, count] = user_start, user_end
    metadata[_TIME, count] = match.events[match.last, TIME]
    filled[0], filled[1] = count + 1, end


@kernel
def _match_chunk(
    pattern: Pattern,
    scope: Bytes,
    transposed: Bytes,
    wanted: Flags,
    work: Workload,
    followers: FollowerScratch,
    in_full: Flags,
    max_cost: int,
    cursor: _Cursor,
) -> tuple[_Cursor, _Chunk]:
    """Match from `cursor` on until the chunk ends. Returns the next cursor, and the chunk.

    `transposed` is the layout of the transposed live follows, and `wanted` flags the partitions
    whose users are matched. `in_full` flags the candidates to serialize, and limits their number.
    """
    chunk = _Chunk(
        np.empty(_CHUNK_BYTES + max_candidate_bytes(pattern), np.uint8),
        np.empty((6, len(in_full)), np.int64),
        np.zeros(2, np.int64),
        np.empty(named_influencers(pattern), np.int64),
    )
    id_buffer = np.empty(ID_BUFFER_BYTES, np.uint8)
    context, partitions = scope_at(scope, 0).context.partitions, len(wanted)
    _, first_part, first_user, first_firing = cursor
    cost = 0
    for item in range(cursor.item, len(work.items)):
        if cost > max_cost:
            return _Cursor(item, ZERO, ZERO, ZERO), chunk
        prefetch_item(work, min(item + 1, len(work.items) - 1))
        history = history_of(pattern, work, item)
        cost += _history_cost(history)
        if len(history.rows) <= pattern.min_influencers:
            continue
        actors = actors_of(pattern, history)
        if not len(actors.direct) + actors.fresh_count:
            continue
        runs, scratch = follower_runs(transposed, partitions, actors), scratch_for(pattern, history)
        for part in range(first_part, 1 + partitions * (actors.fresh_count > 0)):
            if part < partitions:
                prefetch_actors(partition_at(context, part), actors, ZERO, actors.fresh_count)
            home = max(part - 1, 0)
            partition, size = partition_at(context, home), len(actors.direct)
            if part and not wanted[home]:
                continue
            if part:
                size, listing = list_followers(pattern, partition, home, actors, runs, followers)
                cost += listing
            if (item, part) == (cursor.item, cursor.part):
                # Do more new work than it took to get back to the cursor. Otherwise a huge item
                # would spend all its time on that.
                cost = -cost
            for position in range(first_user, size):
                if cost > max_cost:
                    return _Cursor(item, part, position, ZERO), chunk
                last_link = NOT_LINKED + ZERO
                if part:
                    user, last_link = followers.listed[position], followers.last_links[position]
                    # A direct actor has been evaluated in part 0.
                    if len(actors.direct) and actors.is_direct[first_row(history, user)]:
                        continue
                else:
                    user = history.rows[actors.direct[position]].actor
                    name = name_in(work, history, actors.direct[position], key_of(user))
                    home = partition_of_id(name, partitions, id_buffer)
                    if not wanted[home]:
                        continue
                visibility = brief_visibility_of(scope, user, home)
                recipient = Recipient(visibility, followers.links, last_link, actors.is_complete)
                events = scratch.events[: events_for_user(pattern, recipient, history, scratch)]
                firings, tested = firing_moments(pattern, history, events, scratch)
                cost += EVALUATION_COST + len(events) * (LOOK_UP_COST + 2 * tested)
                lacks_weights = (
                    actors.is_complete
                    and last_link != NOT_LINKED
                    and partition.widths.weight_bits > 0
                )
                for firing in range(first_firing, firings):
                    count = chunk.filled[0]
                    if count == len(in_full) or chunk.filled[1] >= _CHUNK_BYTES:
                        return _Cursor(item, part, position, firing), chunk
                    # Weights only decide the order in which a candidate names several actors.
                    # Collecting the events without the links fills in their weights, in place.
                    if in_full[count] and lacks_weights and len(events) > 1:
                        recipient = Recipient(visibility, followers.links, NOT_LINKED + ZERO, False)
                        events_for_user(pattern, recipient, history, scratch)
                        lacks_weights = False
                    moment = scratch.moments[firing]
                    last = last_trigger(pattern, history, events, moment, scratch.by_actor)
                    if part:
                        name = id_in_follows(own_user_follows(visibility), key_of(user))
                    chunk.metadata[_PARTITION, count] = home
                    match = Match(work, history, events, moment, last)
                    _write_candidate(pattern, match, name, scratch, in_full[count], chunk)
                first_firing = 0
            first_user = 0
            if cost > max_cost:
                return _Cursor(item, part + 1, ZERO, ZERO), chunk
        first_part = 0
    return _Cursor(len(work.items), ZERO, ZERO, ZERO), chunk
