"""What the two readers of the catalog's records share: `catalog_json.py` and `catalog_mapper.py`.

Each makes rows of its records. The rows are rewritten as protobuf for `catalog/parsing.py`, so that
one parser validates the records of every format.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from recservice.formats.catalog.encoding import RecordRow, columns_of_rows, encode_records
from recservice.formats.mapping.debezium.checks import Finding
from recservice.formats.mapping.settings import text_of
from recservice.formats.mapping.values import as_text
from recservice.kernels.texts import Texts
from recservice.limits import MAX_TAGS


@dataclass
class RewrittenRecords:
    """The arrays have an entry for each of `values`. The dicts are keyed by a record's index."""

    values: Texts
    origins: NDArray[np.int64]
    """The index of the record that each value came from."""
    flags: NDArray[np.int64]
    """HAS_SEQUENCE and DELETED, which the messages cannot carry."""
    sequences: NDArray[np.int64]
    reasons: dict[int, str] = field(default_factory=dict)
    """Why each bad record is bad. If its id can be read, it has a value that hides that id."""
    skipped: dict[int, str] = field(default_factory=dict)
    """Why each record that is not bad gave no value."""
    findings: dict[int, Finding] = field(default_factory=dict)
    """What records show to be wrong with their source."""


def serialized(rows: Sequence[RecordRow], part: str) -> Texts:
    return encode_records(columns_of_rows(rows), part)


def as_tags(values: Iterable[object], path: str) -> list[bytes]:
    """The values that are neither null nor empty, as tags."""
    tags = [
        each.encode() if type(each) is str else _as_tag(each, path)
        for each in values
        if each is not None and each != ""
    ]
    return tags[: MAX_TAGS + 1]  # One tag too many is enough for the parser to refuse the record.


def _as_tag(value: object, path: str) -> bytes:
    return as_text(text_of(value) or value, path)
