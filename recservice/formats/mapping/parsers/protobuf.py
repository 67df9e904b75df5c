"""Parses a team's own protobuf into the dicts that its JSON would give.

Only the fields that the mapping reads are converted.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from recservice.errors import InvalidInputError
from recservice.formats.mapping.settings import EACH
from recservice.formats.mapping.values import BadRecordError

_Convert = Callable[[Any], Any]

_HOW = "Make it with protoc --include_imports --descriptor_set_out."


def protobuf_reader(
    file: Path, name: str, paths: Iterable[str], optional: Iterable[str] = ()
) -> Callable[[bytes], Any]:
    """A function that parses the message `name`, which the descriptor set in `file` defines.

    Raises InvalidInputError now if the file lacks the message, or the message lacks one of the
    `paths`. The `optional` paths are read too, where the message has them.
    """
    descriptor = _find_message(file, name)
    parse = GetMessageClass(descriptor).FromString
    paths = [*paths, *(path for path in optional if _has_path(descriptor, path))]
    convert = _message_converter(descriptor, [path.split(".") for path in paths])

    def read(body: bytes) -> Any:
        try:
            return convert(parse(body))
        except DecodeError, ValueError:  # The latter is from a Timestamp out of range.
            raise BadRecordError(f"it is not a valid {name} in protobuf") from None

    return read


def _find_message(file: Path, name: str) -> Any:
    pool: Any = DescriptorPool()
    try:
        sources = FileDescriptorSet.FromString(file.read_bytes()).file
        for source in sources:
            pool.Add(source)
    except OSError as error:
        raise InvalidInputError(f"{file} cannot be read: {error.strerror}.") from None
    except (DecodeError, TypeError) as error:
        raise InvalidInputError(f"{file} is not a whole descriptor set: {error}. {_HOW}") from None
    try:
        return pool.FindMessageTypeByName(name)
    except KeyError:
        known = [
            f"{source.package}.{message.name}".lstrip(".")
            for source in sources
            if source.package != "google.protobuf"
            for message in source.message_type
        ]
        raise InvalidInputError(
            f"{file} has no message {name}. It has: {', '.join(known) or 'none'}."
        ) from None


def _has_path(descriptor: Any, path: str) -> bool:
    try:
        _message_converter(descriptor, [path.split(".")])
    except InvalidInputError:
        return False
    return True


def _message_converter(descriptor: Any, paths: list[list[str]]) -> _Convert:
    """From a message to a dict of the fields with which these paths begin."""
    fields = []
    for step in dict.fromkeys(path[0] for path in paths):
        field = _find_field(descriptor, step)
        rests = [path[1:] for path in paths if path[0] == step and path[1:]]
        fields.append((field.name, field.has_presence, _field_converter(field, rests)))
    return lambda message: {
        name: convert(getattr(message, name))
        for name, has_presence, convert in fields
        if not has_presence or message.HasField(name)
    }


def _find_field(descriptor: Any, step: str) -> Any:
    name, fields = step.removesuffix(EACH), descriptor.fields_by_name
    if name not in fields:
        raise InvalidInputError(
            f"{descriptor.full_name} has no field {name}. It has: {', '.join(fields)}."
        )
    field = fields[name]
    is_list = field.is_repeated and not _is_map(field)
    if is_list != step.endswith(EACH):
        kind, spelling = ("a list", name + EACH) if is_list else ("no list", name)
        raise InvalidInputError(f"{field.full_name} is {kind}. Write it as {spelling}.")
    return field


def _is_map(field: Any) -> bool:
    return bool(field.message_type and field.message_type.GetOptions().map_entry)


def _field_converter(field: Any, rests: list[list[str]]) -> _Convert:
    if _is_map(field):
        values = field.message_type.fields_by_name["value"]
        entry = _value_converter(values, [rest[1:] for rest in rests if rest[1:]])
        return lambda entries: {str(key): entry(entries[key]) for key in entries}
    one = _value_converter(field, rests)
    if field.is_repeated:
        return lambda values: list(map(one, values))
    if field.type == field.TYPE_STRING and not field.has_presence:
        return lambda text: text or None  # Empty counts as unset, so the next path is tried.
    return one


def _value_converter(field: Any, rests: list[list[str]]) -> _Convert:
    if kind := field.message_type:
        if kind.full_name == "google.protobuf.Timestamp" and not rests:
            return lambda time: time.ToJsonString()
        return _message_converter(kind, rests)
    if rests:
        raise InvalidInputError(f"{field.full_name} is no message, so it has no {rests[0][0]}.")
    if field.enum_type:
        names = {value.number: value.name for value in field.enum_type.values}
        return lambda number: names.get(number, number)
    return lambda value: value
