"""Opening one file of any kind of component, as the class that its header calls for."""

from pathlib import Path

from recservice.graphs.snapshot import community_model, context, ranker, suggestions
from recservice.graphs.snapshot.community_model import Model
from recservice.graphs.snapshot.context import ContextPartition, Widths
from recservice.graphs.snapshot.ranker import Ranker
from recservice.graphs.snapshot.suggestions import SuggestionPartition
from recservice.storage.array_files import read_file

Partition = ContextPartition | SuggestionPartition | Model | Ranker


def read_partition(path: Path, checksum: str) -> Partition:
    kinds = context.KIND, suggestions.KIND, community_model.KIND, ranker.KIND
    kind, facts, arrays = read_file(path, checksum, *kinds)
    if kind == ranker.KIND:
        return Ranker(arrays, **facts)
    if kind == community_model.KIND:
        return Model(arrays, **facts)
    if kind == suggestions.KIND:
        return SuggestionPartition(arrays, **facts)
    return ContextPartition(arrays, Widths(**facts))
