"""Which items a request's filter lets through, judged by their records."""

from typing import NamedTuple

import numpy as np

from recservice.graphs.catalog.piece import Record, created_of, exists, tag_at, tags_start
from recservice.kernels.compiler import I64, INT64_MIN, step


class ItemFilter(NamedTuple):
    """An item needs one of the first tags, all of the next, and none of the rest.

    The three lists share one array, since each array adds to the cost of calling a kernel.
    """

    tags: I64  # Keys.
    any_end: int
    all_end: int
    created_since_ms: int  # INT64_MIN lets through items of any age, and of unknown age too.


ANY_ITEM = ItemFilter(np.zeros(0, np.int64), 0, 0, INT64_MIN)


@step
def _has_tag(record: Record, tag: int) -> bool:
    at = tags_start(record)
    while at < record.end and tag_at(record.piece, at) != tag:
        at += record.piece.tag_bytes
    return at < record.end


@step
def passes(item_filter: ItemFilter, record: Record) -> bool:
    """Whether the item with this record passes. The record need not exist."""
    tags, any_end, all_end, created_since_ms = item_filter
    has_any = any_end == 0
    for i in range(any_end):
        has_any = has_any or _has_tag(record, tags[i])
    if not has_any:
        return False
    for i in range(any_end, len(tags)):
        if _has_tag(record, tags[i]) != (i < all_end):
            return False
    if created_since_ms == INT64_MIN:
        return True
    return exists(record) and created_of(record) >= created_since_ms


@step
def is_filtering(item_filter: ItemFilter) -> bool:
    return len(item_filter.tags) > 0 or item_filter.created_since_ms != INT64_MIN
