"""A batch of item records or account records in columns, which is the input of the catalog."""

from typing import NamedTuple

import numpy as np

from recservice.kernels.compiler import I64
from recservice.kernels.ids import keys_of
from recservice.kernels.names import Names
from recservice.kernels.texts import Texts, concatenate

# The bits of a record's flags. They are stored in files, so none can change.
HIDDEN = 1
RESTRICTED = 2
"""An item is for its author's followers, or an account is unlisted."""
HAS_AUTHOR = 4
HAS_SEQUENCE = 8
DELETED = 16
"""The record stands for a deleted row of a database. It is hidden too."""
FLAG_BITS = 7


class CatalogRecords(NamedTuple):
    """Parallel arrays with one element for each record. Ids, authors and tags are keys.

    An account's record has no author and no tags.
    """

    ids: I64
    authors: I64
    created_ms: I64
    times_ms: I64
    flags: I64
    sequences: I64  # They count only in records with the flag HAS_SEQUENCE.
    tag_bounds: I64  # Record `i` has `tags[tag_bounds[i]:tag_bounds[i + 1]]`.
    tags: I64
    names: Names  # The texts of the authors and of the tags.


def catalog_records_of(
    ids: Texts,
    authors: Texts,
    tags: Texts,
    tag_bounds: I64,
    created_ms: I64,
    times_ms: I64,
    flags: I64,
) -> CatalogRecords:
    """Records without sequences. An empty author stands for none."""
    has_author = authors.ends > authors.starts
    author_keys, tag_keys = keys_of(authors) * has_author, keys_of(tags)
    names = Names.of(np.append(author_keys, tag_keys), concatenate([authors, tags]))
    return CatalogRecords(
        keys_of(ids),
        author_keys,
        created_ms,
        times_ms,
        flags | HAS_AUTHOR * has_author,
        np.zeros(len(flags), np.int64),
        tag_bounds,
        tag_keys,
        names,
    )
