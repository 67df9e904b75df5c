"""Limits on an Avro body, checked before fastavro reads it.

fastavro trusts its input. A few thousand nested records overflow its C stack and end the process,
and ten bytes can announce 2^62 nulls. Most schemas allow neither, so most bodies need no check.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from recservice.formats.mapping.values import BadRecordError

MAX_DEPTH = 100
MAX_VALUES = 500_000

_MAX_TYPES_COUNTED = 10_000
_MAX_VALUES_PER_BYTE = 10
_WIDTHS = {"null": 0, "boolean": 1, "float": 4, "double": 8}


class AvroLimits:
    """The limits for one schema. `schema` and its `named` types are as fastavro parsed them."""

    def __init__(self, schema: Any, named: Mapping[str, Any]) -> None:
        self._schema, self._named = schema, named
        self.max_unchecked_bytes = self._max_unchecked_bytes()
        """A body of up to this size cannot exceed the limits. -1 if any body can."""

    def check(self, body: bytes) -> None:
        """Raises BadRecordError past a limit, and ValueError or IndexError for a damaged body."""
        _Scan(body, self._named).skip(self._schema, 0)

    def _max_unchecked_bytes(self) -> int:
        waiting, count, elements = [(self._schema, 0)], 0, []
        while waiting:
            schema, depth = waiting.pop()
            count += 1
            if depth > MAX_DEPTH or count > _MAX_TYPES_COUNTED:  # Recursive schemas end here.
                return -1
            kind, schema = _resolve(schema, self._named)
            waiting += [(part, depth + (kind != "union")) for part in _parts(kind, schema)]
            if kind == "array":
                elements.append(schema["items"])
        if any(map(self._takes_no_bytes, elements)):
            return -1
        # Each byte begins at most one element, and an element has fewer than `count` values.
        return MAX_VALUES // count - 1

    def _takes_no_bytes(self, schema: Any) -> bool:
        kind, schema = _resolve(schema, self._named)
        if kind == "record":
            return all(map(self._takes_no_bytes, _parts(kind, schema)))
        return kind == "null" or (kind == "fixed" and schema["size"] == 0)


def _resolve(schema: Any, named: Mapping[str, Any]) -> tuple[str, Any]:
    """The kind of a type, and its definition."""
    if isinstance(schema, list):
        return "union", schema
    if isinstance(schema, str):
        if schema not in named:
            return schema, schema
        schema = named[schema]
    return schema["type"], schema


def _parts(kind: str, schema: Any) -> list[Any]:
    if kind == "record":
        return [field["type"] for field in schema["fields"]]
    if kind in ("array", "map"):
        return [schema["items" if kind == "array" else "values"]]
    return schema if kind == "union" else []


class _Scan:
    """Steps over the values of one body, without building them."""

    def __init__(self, body: bytes, named: Mapping[str, Any]) -> None:
        self._body, self._named = body, named
        self._at = 0
        self._values = 0
        # A scan is slow, so a small body must not be able to ask for a long one.
        self._max_values = min(MAX_VALUES, _MAX_TYPES_COUNTED + _MAX_VALUES_PER_BYTE * len(body))

    def skip(self, schema: Any, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise BadRecordError(f"it is nested more than {MAX_DEPTH} levels deep")
        kind, schema = _resolve(schema, self._named)
        if kind == "union":
            self.skip(schema[self._size()], depth)
        elif kind == "record":
            self._count_values(len(schema["fields"]))
            for field in schema["fields"]:
                self.skip(field["type"], depth + 1)
        elif kind == "array":
            for _ in self._elements():
                self.skip(schema["items"], depth + 1)
        elif kind == "map":
            for _ in self._elements():
                self._advance(self._size())
                self.skip(schema["values"], depth + 1)
        elif kind in ("string", "bytes"):
            self._advance(self._size())
        elif kind in ("int", "long", "enum"):
            self._long()
        else:
            self._advance(schema["size"] if kind == "fixed" else _WIDTHS[kind])

    def _elements(self) -> Iterator[int]:
        while count := self._long():
            if count < 0:  # The size of the block follows. fastavro ignores it too.
                self._long()
            self._count_values(abs(count))
            yield from range(abs(count))

    def _count_values(self, count: int) -> None:
        self._values += count
        if self._values > self._max_values:
            raise BadRecordError(
                f"it has more than {self._max_values:,} values in {len(self._body):,} bytes"
            )

    def _advance(self, size: int) -> None:
        self._at += size
        if self._at > len(self._body):
            raise ValueError("A value ends after the body.")

    def _size(self) -> int:
        if (size := self._long()) < 0:
            raise ValueError("A length or an index is negative.")
        return size

    def _long(self) -> int:
        zigzag = 0
        for shift in range(0, 64, 7):
            byte = self._body[self._at]
            self._at += 1
            zigzag |= (byte & 0x7F) << shift
            if byte < 0x80 and zigzag < 2**64:
                return (zigzag >> 1) ^ -(zigzag & 1)
        raise ValueError("A number has more than 64 bits.")
