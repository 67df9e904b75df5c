"""Counting, for each item, the influencers who have a matching event.

A tally is the scratch memory of one query, and only that query's thread writes it. It has:

- `slots`: a hash table with linear probing, at most a quarter full. A slot is 4 bytes, and holds
  the number of an entry.
- `entries`: 32 bytes for each item, with its count, its score and its last hit.
- `hits`: 16 bytes for each matching event. An item's hits form a linked list, so its proofs can be
  chosen later, and only if the item is shown.
"""

from typing import Any, NamedTuple

import numpy as np

from recservice.graphs.realtime.edges import is_marked, target_at
from recservice.graphs.realtime.event_filter import NO_MATCH, EventFilter, is_plain, worth_of
from recservice.graphs.realtime.runs import END, OWNER, SEGMENT, START
from recservice.graphs.realtime.view import segment_at
from recservice.kernels.compiler import F64, I64, kernel, step
from recservice.kernels.hash_table import quick_hash_of
from recservice.kernels.memory import Bytes, prefetch

ENTRY = np.dtype(
    [
        ("item", np.int64),
        ("score", np.float64),  # The sum for the influencers who were counted earlier.
        ("best", np.float64),  # The best event so far of the influencer being counted.
        ("count", np.int32),
        ("last_hit", np.int32),
    ]
)
# `owner` is the index of the influencer, and `previous` is the item's hit before this one.
HIT = np.dtype(
    [("owner", np.int32), ("segment", np.int32), ("edge", np.int32), ("previous", np.int32)]
)

_ENTRY_BYTES = ENTRY.itemsize


class Tally(NamedTuple):
    """Entries and hits are numbered from 1, and 0 means none."""

    slots: Any
    entries: Any
    hits: Any


@kernel
def new_tally(max_items: int, max_hits: int) -> Tally:
    slots = 2048
    while slots < 4 * max_items:
        slots *= 2
    entries, hits = np.empty(max_items + 2, ENTRY), np.empty(max_hits + 1, HIT)
    return Tally(np.zeros(slots, np.uint32), entries, hits)


@step
def _ideal_slot(tally: Tally, item: int) -> np.uint64:
    return quick_hash_of(item) & np.uint64(len(tally.slots) - 1)


@step
def prefetch_ideal_slot(tally: Tally, item: int) -> None:
    """Prefetch an item's slot, in a tally larger than the caches. `prefetch_entry` comes later."""
    prefetch(
        Bytes(int(np.int64(tally.slots.ctypes.data)), 0),
        4 * int(np.int64(_ideal_slot(tally, item))),
    )


@step
def prefetch_entry(tally: Tally, item: int) -> None:
    number = int(np.int64(tally.slots[_ideal_slot(tally, item)]))
    prefetch(Bytes(int(np.int64(tally.entries.ctypes.data)), 0), _ENTRY_BYTES * number)


@step
def _slot_of(tally: Tally, item: int) -> np.uint64:
    """The item's slot, or the empty one where it belongs."""
    slot, mask = _ideal_slot(tally, item), np.uint64(len(tally.slots) - 1)
    tally.entries[0].item = item  # A sentinel: an empty slot now ends the loop as a match does.
    while tally.entries[tally.slots[slot]].item != item:
        slot = (slot + np.uint64(1)) & mask
    return slot


@step
def find_entry(tally: Tally, item: int) -> int:
    return int(np.int64(tally.slots[_slot_of(tally, item)]))


@step
def enter(tally: Tally, size: int, item: int) -> tuple[int, int]:
    """Find or add the item's entry. Returns its number, and the new number of entries.

    The processor cannot predict whether an item is new, so the insert is branchless: the next
    free entry is always filled in, and is only used if the item is new.
    """
    spare = tally.entries[np.uint32(size + 1)]
    spare.item, spare.score, spare.best, spare.count, spare.last_hit = item, 0.0, 0.0, 0, 0
    slot = _slot_of(tally, item)
    is_new = tally.slots[slot] == 0
    number = int(np.int64(tally.slots[slot])) + is_new * (size + 1)
    tally.slots[slot] = number
    return number, size + is_new


@step
def score_of(tally: Tally, number: int) -> float:
    return float(tally.entries[number].score + tally.entries[number].best)


@step
def add_worth(tally: Tally, number: int, worth: float, hit: int, earlier_hits: int) -> None:
    """Add one event to an entry. Of each influencer's events on an item, only the best counts.

    Influencers come one after another. The hits up to `earlier_hits` belong to earlier ones.
    """
    entry = tally.entries[np.uint32(number)]
    best, is_first = entry.best, entry.last_hit <= earlier_hits
    entry.count += is_first
    entry.score += best if is_first else 0.0
    entry.best, entry.last_hit = max(0.0 if is_first else best, worth), hit


@kernel
def count_events(
    tally: Tally,
    preset_count: int,
    graph: Bytes,
    runs: I64,
    weights: F64,
    event_filter: EventFilter,
) -> int:
    """Tally the matching events in the runs, and return the number of entries.

    If `preset_count` is above 0, the tally has that many items already, and only those count.
    Scores add up in the order of the influencers, so not even their last bit depends on how events
    were split into segments.
    """
    plain = is_plain(event_filter)
    size, hits, owner, earlier_hits = preset_count, 0, -1, 0
    for run in range(len(runs)):
        earlier_hits = earlier_hits if runs[run, OWNER] == owner else hits
        owner, where = runs[run, OWNER], runs[run, SEGMENT]
        segment, weight = segment_at(graph, where), weights[owner]
        for edge in range(runs[run, START], runs[run, END]):
            item = target_at(segment.events, edge)
            if (preset_count and not find_entry(tally, item)) or is_marked(segment.cancelled, edge):
                continue
            worth = 1.0 if plain else worth_of(event_filter, segment.events, edge)
            if worth == NO_MATCH:
                continue
            number, size = enter(tally, size, item)
            hits += 1
            hit, previous = tally.hits[np.uint32(hits)], tally.entries[np.uint32(number)].last_hit
            hit.owner, hit.segment, hit.edge, hit.previous = owner, where, edge, previous
            add_worth(tally, number, weight * worth, hits, earlier_hits)
    return size
