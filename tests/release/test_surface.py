"""The guard of the public surface tells a break from an addition, and the commands pass it."""

from types import SimpleNamespace
from typing import Annotated, Literal, NamedTuple, Required, TypedDict, Unpack

import pytest
from pydantic import create_model
from typer import Option, Typer

from tests.forks import run_forked
from tools.release.commands import command_facts
from tools.release.outputs import OUTPUTS, key_facts, output_facts
from tools.release.python_names import python_facts
from tools.release.settings import settings_facts
from tools.release.surface import guard

Limit = Annotated[int, Option(max=100)]
Engine = Literal["local", "spark"]


def command(**types):
    def facts(function):
        function.__annotations__ = types
        app = Typer(add_completion=False)
        app.command()(function)
        return set(command_facts(app))

    return facts


def python(value, **types):
    if types:
        value.__annotations__ = types
    return set(python_facts(SimpleNamespace(__all__=["name"], name=value)))


def options(**types):
    return python(lambda **given: 0, given=Unpack[TypedDict("Options", types, total=False)])


def record(*fields):
    return python(NamedTuple("Record", [(field, str) for field in fields]))


def error(*bases):
    return python(type("Error", bases, {}))


def settings(**fields):
    return set(settings_facts(create_model("Section", **fields)))


def printed(value):
    return set(key_facts("output", value))


usual = command(limit=Limit, engine=Engine)
BUILD = usual(lambda file, limit=20, engine="local": 0)
ASK = python(lambda user, limit=20: 0)

BREAKS = {
    "removed flag": (BUILD, usual(lambda file, limit=20: 0), "--engine: takes"),
    "changed default": (BUILD, usual(lambda file, limit=9, engine="local": 0), "default 20"),
    "required operand": (BUILD, usual(lambda file, out, limit=20, engine="local": 0), "needs #1"),
    "lower bound": (
        BUILD,
        command(limit=Annotated[int, Option(max=50)], engine=Engine)(
            lambda file, limit=20, engine="local": 0
        ),
        "ranges -inf to 100",
    ),
    "removed choice": (
        BUILD,
        command(limit=Limit, engine=Literal["local"])(lambda file, limit=20, engine="local": 0),
        "'spark'",
    ),
    "renamed argument": (ASK, python(lambda who, limit=20: 0), "(user=)"),
    "required argument": (ASK, python(lambda user, limit=20, *, graph: 0), "needs user"),
    "moved argument": (ASK, python(lambda user, graph="", limit=20: 0), "position 2"),
    "renamed option": (options(window=str), options(span=str), "(window=)"),
    "required option": (options(), options(window=Required[str]), "needs nothing"),
    "narrower type": (options(user=str | int), options(user=str), "takes int | str"),
    "swapped fields": (record("user", "item"), record("item", "user"), "fields user, item"),
    "lost base": (error(ValueError), error(Exception), "extends ValueError"),
    "renamed setting": (settings(zone=(str, "")), settings(area=(str, "")), "RECSERVICE_ZONE"),
    "renamed key": (printed([{"rows": 1}]), printed([{"count": 1}]), "[].rows"),
    "key of another type": (printed({"rows": 1}), printed({"rows": "1"}), "holds a number"),
}
ADDITIONS = {
    "flag": (BUILD, usual(lambda file, limit=20, engine="local", wait=False: 0)),
    "higher bound": (
        BUILD,
        command(limit=int, engine=Engine)(lambda file, limit=20, engine="local": 0),
    ),
    "argument": (ASK, python(lambda user, limit=20, graph="": 0)),
    "argument made optional": (ASK, python(lambda user=None, limit=20: 0)),
    "wider type": (options(user=str), options(user=str | int)),
    "key": (printed({"rows": 1}), printed({"rows": 2, "files": 1})),
}


def test_the_commands_print_and_exit_as_recorded(tmp_path):
    wrong = guard(OUTPUTS, output_facts(tmp_path, run_forked))
    assert not wrong, wrong


@pytest.mark.parametrize("change", BREAKS)
def test_a_break_fails_and_cannot_be_recorded(change, tmp_path):
    (before, after, named), listing = BREAKS[change], tmp_path / "surface.txt"
    guard(listing, before, record=True)
    recorded = listing.read_text()
    assert guard(listing, before) is None
    for is_recording in (False, True):
        said = guard(listing, after, is_recording)
        assert "no longer hold" in said
        assert named in said
    assert listing.read_text() == recorded


@pytest.mark.parametrize("change", ADDITIONS)
def test_an_addition_fails_until_recorded_and_is_then_guarded(change, tmp_path):
    (before, after), listing = ADDITIONS[change], tmp_path / "surface.txt"
    guard(listing, before, record=True)
    recorded = set(listing.read_text().splitlines())
    assert "are new" in guard(listing, after)
    assert guard(listing, after, record=True) is None
    assert guard(listing, after) is None
    assert recorded < set(listing.read_text().splitlines())
    assert "no longer hold" in guard(listing, before)
