"""A file of any kind of component."""

from pathlib import Path

from recservice.snapshot import context, model, ranker, suggestions
from recservice.snapshot.context import ContextPartition, Widths
from recservice.snapshot.model import Model
from recservice.snapshot.ranker import Ranker
from recservice.snapshot.suggestions import SuggestionPartition
from recservice.storage.files import read_file

Partition = ContextPartition | SuggestionPartition | Model | Ranker


def read_partition(path: Path, checksum: str) -> Partition:
    kinds = context.KIND, suggestions.KIND, model.KIND, ranker.KIND
    kind, facts, arrays = read_file(path, checksum, *kinds)
    if kind == ranker.KIND:
        return Ranker(arrays, **facts)
    if kind == model.KIND:
        return Model(arrays, **facts)
    if kind == suggestions.KIND:
        return SuggestionPartition(arrays, **facts)
    return ContextPartition(arrays, Widths(**facts))
