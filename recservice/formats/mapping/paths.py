"""Following a mapping's paths into a record, and testing its conditions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from recservice.formats.mapping.settings import EACH, alternatives, text_of

Record = dict[str, Any]


class FieldPath(NamedTuple):
    """A parsed path. `tags[].name` has the `names` ["tags"], and `in_each` is ["name"]."""

    text: str
    names: list[str]
    in_each: list[str] | None
    """If `names` lead to a list, the rest of the path, which is followed in each element."""


class Condition(NamedTuple):
    paths: list[FieldPath]
    values: frozenset[str]

    def holds(self, record: Record) -> bool:
        return text_of(first(record, self.paths)[0]) in self.values


def paths_of(text: str | None) -> list[FieldPath]:
    """A path for each alternative in `a.b | c`."""
    parts = ((part, *part.partition(EACH)) for part in alternatives(text))
    return [
        FieldPath(part, head.split("."), tail.split(".")[1:] if each else None)
        for part, head, each, tail in parts
    ]


def conditions_of(table: Mapping[str, Sequence[str]]) -> list[Condition]:
    return [Condition(paths_of(text), frozenset(values)) for text, values in table.items()]


def value_at(value: Any, names: list[str]) -> Any:
    for name in names:
        if type(value) is not dict:
            return None
        value = value.get(name)
    return value


def first(record: Record, paths: Iterable[FieldPath]) -> tuple[Any, str]:
    """The first value at these paths that is not null, and its path. Otherwise `(None, "")`."""
    for text, names, _ in paths:
        value: Any = record
        for name in names:  # This is `value_at`, without the cost of a call for each field.
            value = value.get(name) if type(value) is dict else None
        if value is not None:
            return value, text
    return None, ""


def either(paths: Iterable[FieldPath]) -> str:
    """The paths for a message: "a.b or c"."""
    return " or ".join(path.text for path in paths)
