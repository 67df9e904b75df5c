"""One version of a snapshot, memory-mapped by a node: all of its partitions, or only some."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, Self

from recservice.graphs.snapshot import community_model, suggestions
from recservice.graphs.snapshot.community_model import Model
from recservice.graphs.snapshot.component_files import Partition
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.manifest import Component, Manifest
from recservice.graphs.snapshot.suggestions import SuggestionPartition


class Snapshot:
    """The verified, mapped files of every component, for the partitions in `held`. Immutable."""

    def __init__(
        self,
        manifest: Manifest,
        held: Iterable[int],
        read: Callable[[Component, int], Partition],
        whole_contexts: Collection[str] = (),
    ) -> None:
        """Of the `whole_contexts`, every partition is mapped."""
        self._whole_contexts = whole_contexts
        self.manifest, self.held = manifest, frozenset(held)
        self._files: dict[str, dict[int, Any]] = {
            component.folder: {
                n: read(component, n) for n in component.files(sorted(self.held), whole_contexts)
            }
            for component in manifest.components
        }
        self.contexts = {
            each.name: Context(self._files[each.folder], manifest.partitions)
            for each in manifest.contexts
        }
        self.suggestions: dict[str, dict[int, SuggestionPartition]] = {
            each.name: self._files[each.folder]
            for each in manifest.components
            if each.kind == suggestions.KIND
        }
        """Precomputed suggestions, by the context's name and then by partition."""
        self.models: dict[str, Model] = {
            each.name: self._files[each.folder][0]
            for each in manifest.components
            if each.kind == community_model.KIND
        }

    def shared(self, kind: str, name: str | None) -> Any:
        """The `Model` or `Ranker` of this kind and name, or None if the version has none."""
        found = self.manifest.component(kind, name)
        return found and self._files[found.folder][0]

    def source_of(self, kind: str, name: str) -> str | None:
        """The name of the context that a component was derived from, or None."""
        found = self.manifest.component(kind, name)
        return next(iter(found.made_from), None) if found else None

    def has(self, component: Component, number: int) -> bool:
        return number in self._files[component.folder]

    def partition(self, component: Component, number: int) -> Partition:
        partition: Partition = self._files[component.folder][number]
        return partition

    def includes(self, other: Snapshot) -> bool:
        """Whether this is the same version as `other`, and holds every partition that it holds."""
        return self.manifest == other.manifest and self.held >= other.held

    def with_partitions(self, partitions: Iterable[int]) -> Self:
        """The same version, with only those of these partitions that are held. Reads no file."""
        return type(self)(
            self.manifest, self.held.intersection(partitions), self.partition, self._whole_contexts
        )
