"""The commands, with their flags, arguments and defaults."""

from collections.abc import Iterator
from typing import Any, get_args, get_origin

from typer import Typer
from typer.main import get_command

from tools.release.facts import Fact, needs, ranges, spellings, takes


def command_facts(app: Typer) -> Iterator[Fact]:
    return _of_command("command recservice", get_command(app))


def _of_command(subject: str, command: Any) -> Iterator[Fact]:
    required, place = [], 0
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            place += 1
            names = [f"#{place}"]  # No caller types its name.
        else:
            names = [*parameter.opts, *parameter.secondary_opts]
        required += names[:1] * parameter.required
        for name in names:
            yield from _of_parameter(f"{subject} {name}", parameter)
    yield needs(subject, required)
    for name, below in getattr(command, "commands", {}).items():
        yield from _of_command(f"{subject} {name}", below)


def _of_parameter(subject: str, parameter: Any) -> Iterator[Fact]:
    kind = parameter.type_descriptor.annotation
    if get_origin(kind) is list:
        [kind] = get_args(kind)
        yield Fact(subject, "repeats")
    yield takes(subject, ["no value"] if kind is bool else spellings(kind))
    if kind in (int, float):
        yield ranges(subject, parameter.min, parameter.max)
    if parameter.envvar:
        yield Fact(subject, "reads", parameter.envvar)
    # Where the server fills a default in, the help names it. A phrase there is only wording.
    shown = parameter.show_default
    if parameter.default is not None and parameter.default is not False:
        yield Fact(subject, "default", str(parameter.default))
    elif isinstance(shown, str) and " " not in shown:
        yield Fact(subject, "default", shown)
    elif not parameter.required:
        yield Fact(subject, "default", "unset")
