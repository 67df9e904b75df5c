"""Following a mapping's paths into a record, and testing its conditions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple, Self

from recservice.formats.events.encoding import NO_TIME
from recservice.formats.mapping.settings import EACH, BaseMapping, alternatives, text_of
from recservice.formats.mapping.values import BadRecordError, as_time_ms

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


def required(record: Record, paths: list[FieldPath]) -> tuple[Any, str]:
    found = first(record, paths)
    if found[0] is None:
        raise missing(paths)
    return found


def missing(paths: list[FieldPath]) -> BadRecordError:
    return BadRecordError(f"it has no {either(paths)}")


def time_if_any(record: Record, paths: list[FieldPath]) -> int:
    """The time at the paths, or NO_TIME, which is less than any time, if there is no valid one."""
    value, path = first(record, paths)
    try:
        return NO_TIME if value is None else as_time_ms(value, path)
    except BadRecordError:
        return NO_TIME


def is_set(value: object) -> bool:
    """Whether a column that serves as a flag is on. It may hold a time, such as `deleted_at`."""
    return value not in (None, False, "", "false")  # 0 equals False.


class SkippedError(Exception):
    """The record is not bad, but gives nothing. The message says why."""


class RowFilter:
    """A mapping's conditions on which records are read, and on which of them are retractions."""

    def __init__(self, mapping: BaseMapping) -> None:
        self._only_if, self._skip_if = (
            conditions_of(mapping.only_if),
            conditions_of(mapping.skip_if),
        )
        self._retract_if = conditions_of(mapping.retract_if)
        self._retract_if_set = paths_of(mapping.retract_if_set)
        conditions = *self._only_if, *self._skip_if, *self._retract_if
        self.paths = [self._retract_if_set, *(each.paths for each in conditions)]
        """The alternatives of each path that it reads."""

    def narrowed(self, keeps: Callable[[Condition], bool]) -> Self:
        """A copy with only some of the conditions of `only_if` and `skip_if`."""
        other = copy(self)
        other._only_if = list(filter(keeps, self._only_if))
        other._skip_if = list(filter(keeps, self._skip_if))
        return other

    def check(self, record: Record) -> None:
        """Raise SkippedError unless the record is to be read."""
        for paths, wanted in self._only_if:
            if text_of(first(record, paths)[0]) not in wanted:
                raise SkippedError(f"it is filtered out by only_if, on {either(paths)}")
        for paths, unwanted in self._skip_if:
            if text_of(first(record, paths)[0]) in unwanted:
                raise SkippedError(f"it is filtered out by skip_if, on {either(paths)}")

    def retracts(self, record: Record) -> bool:
        for paths, wanted in self._retract_if:
            if text_of(first(record, paths)[0]) in wanted:
                return True
        value, path = first(record, self._retract_if_set)
        # Debezium writes `__deleted` as a string. In any other column, "false" is a value.
        return is_set(value) or (value == "false" and path != "__deleted")
