"""Flags that are declared once, as a class, and reach a command as one argument.

    class Connection(FlagGroup):
        timeout: Timeout = "30s"
        server: Server = None

    @expand_flag_groups
    def erase(*, connection: Connection, as_json: Json = False) -> None: ...

Typer then sees the parameters `timeout`, `server` and `as_json`, and --help keeps that order.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, dataclass_transform


@dataclass_transform(kw_only_default=True)
class FlagGroup:
    """Each subclass is a dataclass. A field is a parameter for Typer, or another group.

    A subclass of a group adds its flags at the end, and may give an inherited flag a new default.
    """

    def __init_subclass__(cls) -> None:
        dataclass(kw_only=True, eq=False)(cls)


def expand_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces each parameter whose type is a `FlagGroup` with the flags of that group."""

    @functools.wraps(command)
    def expanded(**flags: Any) -> None:
        _call_with(command, flags)

    parameters = list(_flags_of(command))
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in parameters}
    return expanded


def _flags_of(target: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(target).parameters.values():
        if _is_group(parameter):
            yield from _flags_of(parameter.annotation)
        else:
            yield parameter.replace(kind=parameter.KEYWORD_ONLY)


def _call_with(target: Callable[..., Any], flags: dict[str, Any]) -> Any:
    """Calls a command, or builds a group, with the values of its own flags."""
    arguments = {
        name: _call_with(parameter.annotation, flags) if _is_group(parameter) else flags[name]
        for name, parameter in inspect.signature(target).parameters.items()
    }
    return target(**arguments)


def _is_group(parameter: inspect.Parameter) -> bool:
    return inspect.isclass(parameter.annotation) and issubclass(parameter.annotation, FlagGroup)
