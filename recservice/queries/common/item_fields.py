"""The field `filter`, which every query that chooses items has, and the authors of results."""

import math
from typing import Any

import numpy as np

from recservice.algorithms.walks.vertices import names_of, put_vertex
from recservice.errors import InvalidInputError
from recservice.fields import TAG_LISTS
from recservice.graphs.catalog.item_filter import ANY_ITEM, ItemFilter
from recservice.graphs.catalog.piece import author_id_of, has_author
from recservice.graphs.visibility import Visibility, record_of
from recservice.kernels.compiler import I64, INT64_MIN, kernel
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import texts_from_list
from recservice.limits import MAX_FILTER_TAGS, MAX_TAG_BYTES, within_limit
from recservice.queries.common.data import QueryData
from recservice.queries.common.eligibility import NO_CAP
from recservice.queries.common.request_fields import span_ms


def item_filter_of(request: Any, now_ms: int) -> ItemFilter:
    if not request.HasField("filter"):
        return ANY_ITEM
    given, tags = request.filter, []
    for name in TAG_LISTS:
        within_limit(f"Entries in filter.{name}", len(getattr(given, name)), MAX_FILTER_TAGS)
        for tag in getattr(given, name):
            tags.append(tag.encode())
            if not 0 < len(tags[-1]) <= MAX_TAG_BYTES:
                raise InvalidInputError(
                    f"filter.{name}: {tag[:80]!r} is no tag, which has 1 to {MAX_TAG_BYTES} bytes."
                )
    since_ms, any_end = INT64_MIN, len(given.any_tags)
    if given.HasField("max_age"):
        since_ms = now_ms - math.floor(span_ms("filter.max_age", given.max_age))
    return ItemFilter(
        keys_of(texts_from_list(tags)), any_end, any_end + len(given.all_tags), since_ms
    )


def check_filter(data: QueryData, request: Any) -> None:
    """A filter is refused where no item can have a record, since it would be a mistake."""
    if not data.scope.catalog.describes_items and request.filter.ByteSize():
        raise InvalidInputError(
            "filter: the items of this graph have no records, since they are accounts or its "
            "settings say catalog = false."
        )


def max_per_author_of(request: Any) -> int:
    if not request.filter.HasField("max_per_author"):
        return NO_CAP
    if not request.filter.max_per_author:
        raise InvalidInputError("filter.max_per_author must be 1 or more.")
    return int(request.filter.max_per_author)


def authors_of(visibility: Visibility, keys: I64) -> list[str]:
    """The author of each of these items, which the user may see. An unknown one is empty."""
    return names_of(_author_vertices(visibility, keys))


@kernel
def _author_vertices(visibility: Visibility, keys: I64) -> I64:
    vertices = np.zeros((len(keys), 3), np.int64)
    for i in range(len(keys)):
        record = record_of(visibility, keys[i])
        if has_author(record):
            put_vertex(vertices, i, author_id_of(record))
        else:
            vertices[i, 0] = -1  # The key of a text id, and this text is empty.
    return vertices
