"""The settings' keys, and the variables that servers and clients read."""

import os
from collections.abc import Iterator
from typing import Any, get_args, get_origin
from unittest.mock import patch

from pydantic import BaseModel

from recservice import Client
from recservice.errors import InvalidInputError
from recservice.settings.loading import load_settings
from recservice.settings.schema import Settings
from tools.release.facts import Fact, members, needs, ranges, spellings, takes


def settings_facts(section: type[BaseModel] = Settings, path: str = "") -> Iterator[Fact]:
    fields = section.model_fields
    required = (name for name, field in fields.items() if field.is_required())
    yield needs(f"setting {path}*", required)
    for name, field in fields.items():
        key = path + name
        if tables := list(_tables(key, field.annotation)):
            for table, kind in tables:
                yield from settings_facts(kind, f"{table}.")
            continue
        subject = f"setting {key}"
        yield takes(subject, spellings(field.annotation))
        if {int, float} & {*members(field.annotation)}:
            yield ranges(subject, _bound(field.metadata, "ge"), _bound(field.metadata, "le"))
        if not field.is_required():
            default = field.get_default(call_default_factory=True)
            yield Fact(subject, "default", "unset" if default is None else str(default) or "empty")
        if _is_read(variable := "RECSERVICE_" + key.upper().replace(".", "__")):
            yield Fact(subject, "reads", variable)


def _tables(key: str, hint: Any) -> Iterator[tuple[str, type[BaseModel]]]:
    for member in members(hint):
        if get_origin(member) is dict:
            yield from _tables(f"{key}.NAME", get_args(member)[1])
        elif isinstance(member, type) and issubclass(member, BaseModel):
            yield key, member


def _bound(constraints: list[Any], name: str) -> Any:
    return next((getattr(each, name) for each in constraints if hasattr(each, name)), None)


def _is_read(variable: str) -> bool:
    try:
        return load_settings({}, {variable: "probe"}, None) != load_settings({}, {}, None)
    except InvalidInputError:
        return True


class _Watched(dict[str, str]):
    """An empty environment that notes what is looked up in it."""

    def __init__(self) -> None:
        self.asked: set[str] = set()

    def get(self, name: str, default: Any = None) -> Any:
        self.asked.add(name)
        return default


def client_facts() -> Iterator[Fact]:
    with patch.object(os, "environ", _Watched()) as seen, patch("grpc.insecure_channel"):
        address = Client().address
    yield Fact("client", "default", address)
    yield from (Fact("client", "reads", name) for name in seen.asked)
