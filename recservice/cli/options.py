"""Flags that several commands share."""

import contextlib
from typing import Annotated, Any, Literal

from typer import Option

from recservice.client.blocking import Client
from recservice.client.connection import DEFAULT_TIMEOUT_S
from recservice.errors import InvalidInputError
from recservice.limits import DEFAULT_ADDRESS, DEFAULT_GRAPH
from recservice.times import parse_span


def _reading(*names: str, help: str, metavar: str | None = None) -> Any:
    return Option(*names, help=help, metavar=metavar, rich_help_panel="Reading the file")


USUAL_TIMEOUT = f"{DEFAULT_TIMEOUT_S:g}s"

Server = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT",
        envvar="RECSERVICE_SERVER",
        show_default=DEFAULT_ADDRESS,
        help="The server to call.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Timeout = Annotated[str, Option(metavar="SPAN", help="How long to wait, at most.")]
Graph = Annotated[
    str | None, Option(metavar="NAME", show_default=DEFAULT_GRAPH, help="The real-time graph.")
]
ActionWeights = Annotated[
    list[str] | None,
    Option("--action-weight", metavar="NAME=WEIGHT", help="What an action is worth. Repeatable."),
]
Undirected = Annotated[bool, Option("--undirected", help="Each follow counts both ways.")]
Engine = Annotated[Literal["local", "spark"], Option(help="Run on this machine, or on Spark.")]
Master = Annotated[
    str | None, Option(metavar="URL", show_default="as Spark is configured", help="Spark's master.")
]
Keep = Annotated[int, Option(min=1, help="How many versions of the snapshot to keep.")]

Columns = Annotated[
    str | None, _reading(metavar="NAMES", help="The file's columns from the left; _ skips one.")
]
Header = Annotated[
    bool | None, _reading("--header/--no-header", help="Whether the first row names the columns.")
]
Delimiter = Annotated[str | None, _reading(help="A character, 'tab' or 'space'.")]
Encoding = Annotated[str | None, _reading(help="Such as cp1252, if the file is not Unicode.")]
TimeUnit = Annotated[str | None, _reading(metavar="s|ms|us|ns", help="The unit of epoch times.")]
DateFormat = Annotated[str | None, _reading(help="Such as %d/%m/%Y, if dates are not ISO 8601.")]
SkipBadRows = Annotated[bool, _reading("--skip-bad-rows", help="Count bad rows and go on.")]


def split_columns(columns: str | None) -> list[str] | None:
    return None if columns is None else [name.strip() for name in columns.split(",")]


def weights_of(flag: str, texts: list[str] | None) -> dict[str, float]:
    return dict(_parse_weight(flag, text) for text in texts or [])


def _parse_weight(flag: str, text: str) -> tuple[str, float]:
    name, _, weight = text.rpartition("=")
    if name:
        with contextlib.suppress(ValueError):
            return name, float(weight)
    raise InvalidInputError(f"{flag} {text!r} is not NAME=WEIGHT, where WEIGHT is a number.")


def connect(server: str | None, timeout: str) -> Client:
    return Client(server, timeout_s=parse_span(timeout).total_seconds())


def check_master(master: str | None, engine: str) -> None:
    if master and engine != "spark":
        raise InvalidInputError("--master is for Spark. Add --engine spark, or leave it out.")
