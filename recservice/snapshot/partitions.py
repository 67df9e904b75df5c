"""A file of any kind of component."""

from pathlib import Path

from recservice.snapshot import context, model, suggestions
from recservice.snapshot.context import ContextPartition, Widths
from recservice.snapshot.model import Model
from recservice.snapshot.suggestions import SuggestionPartition
from recservice.storage.files import read_file

Partition = ContextPartition | SuggestionPartition | Model


def read_partition(path: Path, checksum: str) -> Partition:
    kind, facts, arrays = read_file(path, checksum, context.KIND, suggestions.KIND, model.KIND)
    if kind == model.KIND:
        return Model(arrays, **facts)
    if kind == suggestions.KIND:
        return SuggestionPartition(arrays, **facts)
    return ContextPartition(arrays, Widths(**facts))
