"""The public Python names, and their signatures."""

import inspect
from collections.abc import Iterator
from types import ModuleType
from typing import Any, Unpack, get_args, get_origin, get_type_hints

from tools.release.facts import Fact, needs, spellings, takes

_STARS = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}


def python_facts(package: ModuleType) -> Iterator[Fact]:
    for name in package.__all__:
        subject, value = f"python {name}", getattr(package, name)
        if inspect.isclass(value):
            yield from _of_class(subject, value)
        elif inspect.isfunction(value):
            yield from _of_function(subject, value)
        else:
            yield Fact(subject, "exists")


def _is_public(name: str) -> bool:
    return not name.startswith("_") or (name.startswith("__") and name.endswith("__"))


def _of_class(subject: str, kind: Any) -> Iterator[Fact]:
    yield Fact(subject, "is", "a class")
    for base in kind.__mro__[1:]:
        if issubclass(base, Exception | tuple):
            yield Fact(subject, "extends", base.__name__)
    if issubclass(kind, tuple):
        # Callers may unpack it, so even one more field at its end would break them.
        yield Fact(subject, "fields", ", ".join(getattr(kind, "_fields", ())))
        yield from _of_parameters(subject, inspect.signature(kind), get_type_hints(kind))
        return
    for name, member in inspect.getmembers(kind):
        if inspect.isfunction(member) and _is_public(name):
            yield from _of_function(f"{subject}.{name}", member)
        elif not name.startswith("_") and not hasattr(Exception, name):
            value = ("equals", repr(member)) if isinstance(member, str | int) else ("exists",)
            yield Fact(f"{subject}.{name}", *value)


def _of_function(subject: str, function: Any) -> Iterator[Fact]:
    hints = get_type_hints(function)
    is_awaited = inspect.iscoroutinefunction(function)
    yield Fact(subject, "is", "a coroutine" if is_awaited else "a function")
    yield Fact(subject, "returns", " | ".join(spellings(hints.get("return", Any))))
    yield from _of_parameters(subject, inspect.signature(function), hints)


def _of_parameters(
    subject: str, signature: inspect.Signature, hints: dict[str, Any]
) -> Iterator[Fact]:
    required: list[str] = []
    parameters = [each for each in signature.parameters.values() if each.name != "self"]
    for place, parameter in enumerate(parameters, 1):
        hint = hints.get(parameter.name, Any)
        if get_origin(hint) is Unpack:
            [options] = get_args(hint)
            required += options.__required_keys__
            for name, option in get_type_hints(options).items():
                yield takes(f"{subject}({name}=)", spellings(option))
            continue
        name = _STARS.get(parameter.kind.name, f"{parameter.name}=")
        own = f"{subject}({name})"
        yield takes(own, spellings(hint))
        if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD:
            yield Fact(own, "position", str(place))
        if parameter.default is not parameter.empty:
            yield Fact(own, "default", repr(parameter.default))
        elif not name.startswith("*"):
            required.append(name.removesuffix("="))
    yield needs(subject, required)
