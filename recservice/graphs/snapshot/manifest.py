"""The manifest: the JSON document that lists the components of one version of a snapshot.

The fields of these dataclasses are the document's keys, so renaming one changes the file format.
"""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from recservice.storage.disk import decode_document, encode_document

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Component:
    """A folder of files that is written once, and that any number of versions may list."""

    kind: str
    name: str
    folder: str
    checksums: list[str]
    """The checksum of each partition's file, in order of partition."""
    size_bytes: int
    counts: dict[str, int]
    as_of_ms: int
    """The moment that the component's data describes."""
    excluding: bool = False
    """Whether this context lists accounts to hide, such as blocks, instead of influencers."""
    built_in: int = 0
    """The first version that listed the component."""
    built_ms: int = 0
    made_from: dict[str, int] = field(default_factory=dict)
    """For a derived component, the name and `built_in` of each context it was computed from."""
    shared: bool = False
    """Whether the component is one file that every node maps, instead of one per partition."""

    def files(
        self, partitions: Collection[int], whole_contexts: Collection[str]
    ) -> Collection[int]:
        """The numbers of the files that a node needs in order to hold these partitions."""
        if self.kind == "context" and self.name in whole_contexts:
            return range(len(self.checksums))
        return [0] if self.shared else partitions


@dataclass(frozen=True)
class Manifest:
    version: int
    created_ms: int
    partitions: int
    components: list[Component]
    note: str
    """For the operator: what made this version, such as a build or a rollback."""

    @property
    def contexts(self) -> list[Component]:
        return [component for component in self.components if component.kind == "context"]

    def component(self, kind: str, name: str | None) -> Component | None:
        return next((c for c in self.components if (c.kind, c.name) == (kind, name)), None)

    def is_stale(self, component: Component) -> bool:
        """Whether a context that the component was derived from has been replaced or removed."""
        current = {context.name: context.built_in for context in self.contexts}
        return not component.made_from.items() <= current.items()

    @classmethod
    def decode(cls, data: bytes, where: object) -> Self:
        return cls.of_fields(decode_document(data, FORMAT_VERSION, where))

    @classmethod
    def of_fields(cls, fields: dict[str, Any]) -> Self:
        others = dict(fields)
        return cls(components=[Component(**each) for each in others.pop("components")], **others)

    def encode(self) -> bytes:
        return encode_document(FORMAT_VERSION, asdict(self))
