"""A version of a snapshot: the components that it is made of."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from typing import Self

from recservice.storage.disk import decode_document, encode_document

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Component:
    """A set of files that is written once, and that any number of versions may name."""

    kind: str
    name: str
    folder: str
    checksums: list[str]
    """Of each partition's file."""
    size_bytes: int
    counts: dict[str, int]
    as_of_ms: int
    """The moment that it describes."""
    excluding: bool = False
    built_in: int = 0
    """The first version that named it."""
    built_ms: int = 0
    made_from: dict[str, int] = field(default_factory=dict)
    """For what is derived: the `built_in` of each context that it was computed from."""
    shared: bool = False
    """It has one file, which every node maps."""

    def files(self, partitions: Collection[int]) -> Collection[int]:
        """The numbers of those that the holder of these partitions needs."""
        return [0] if self.shared else partitions


@dataclass(frozen=True)
class Manifest:
    version: int
    created_ms: int
    partitions: int
    components: list[Component]
    note: str
    """What made this version, for the operator."""

    @property
    def contexts(self) -> list[Component]:
        return [component for component in self.components if component.kind == "context"]

    def component(self, kind: str, name: str | None) -> Component | None:
        return next((c for c in self.components if (c.kind, c.name) == (kind, name)), None)

    def is_stale(self, component: Component) -> bool:
        current = {context.name: context.built_in for context in self.contexts}
        return not component.made_from.items() <= current.items()

    @classmethod
    def decode(cls, data: bytes, where: object) -> Self:
        fields = decode_document(data, FORMAT_VERSION, where)
        components = [Component(**component) for component in fields.pop("components")]
        return cls(components=components, **fields)

    def encode(self) -> bytes:
        return encode_document(FORMAT_VERSION, asdict(self))
