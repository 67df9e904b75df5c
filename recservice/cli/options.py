"""Flags that several commands share."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from recservice.cli.flag_groups import FlagGroup
from recservice.client.clients import DEFAULT_TIMEOUT_S, Client
from recservice.errors import InvalidInputError
from recservice.limits import DEFAULT_ADDRESS, DEFAULT_GRAPH
from recservice.times import parse_span

if TYPE_CHECKING:
    from recservice.formats.files import ReadOptions


def panel(title: str) -> Callable[..., Any]:
    """Returns a function like `Option`, with the help first, for flags listed under `title`."""

    def option(help: str, *names: str, **more: Any) -> Any:
        return Option(*names, help=help, rich_help_panel=title, **more)

    return option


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
Snapshots = Annotated[
    str,
    Option(
        metavar="DIR|URL",
        envvar="RECSERVICE_SNAPSHOTS",
        help="The snapshots: a folder, or an s3://, gs:// or hdfs:// URL.",
    ),
]
Keep = Annotated[int, Option(min=1, help="How many versions of the snapshot to keep.")]


class Connection(FlagGroup):
    timeout: Timeout = f"{DEFAULT_TIMEOUT_S:g}s"
    server: Server = None

    @property
    def timeout_s(self) -> float:
        return parse_span(self.timeout).total_seconds()

    def open(self) -> Client:
        return Client(self.server, timeout_s=self.timeout_s)


class SlowConnection(Connection):
    """A connection with a longer default timeout, for commands that wait for the server."""

    timeout: Timeout = "5m"


class Engine(FlagGroup):
    engine: Annotated[
        Literal["local", "spark"], Option(help="Run on this machine, or on Spark.")
    ] = "local"
    master: Annotated[
        str | None,
        Option(metavar="URL", show_default="as Spark is configured", help="Spark's master."),
    ] = None

    @property
    def is_spark(self) -> bool:
        return self.engine == "spark"

    def check(self) -> None:
        if self.master and not self.is_spark:
            raise InvalidInputError("--master is for Spark. Add --engine spark, or leave it out.")


_reading = panel("Reading the file")
_SkipBadRows = Annotated[bool, _reading("Count bad rows and go on.", "--skip-bad-rows")]


class _FileLayout(FlagGroup):
    """Each flag, here and in the subclasses, has the name of its field in `ReadOptions`."""

    columns: Annotated[
        str | None, _reading("The file's columns from the left; _ skips one.", metavar="NAMES")
    ] = None
    header: Annotated[
        bool | None, _reading("Whether the first row names the columns.", "--header/--no-header")
    ] = None
    delimiter: Annotated[str | None, _reading("A character, 'tab' or 'space'.")] = None
    encoding: Annotated[str | None, _reading("Such as cp1252, if the file is not Unicode.")] = None

    def read_options(self) -> ReadOptions:
        from recservice.formats.files import ReadOptions

        names = None if self.columns is None else [n.strip() for n in self.columns.split(",")]
        fields: dict[str, Any] = vars(self) | {"columns": names}
        return ReadOptions(**fields)


class FileFormat(_FileLayout):
    """How to read a file whose rows have no times."""

    skip_bad_rows: _SkipBadRows = False


class DatedFileFormat(_FileLayout):
    """How to read a file whose rows may have times."""

    time_unit: Annotated[str | None, _reading("The unit of epoch times.", metavar="s|ms|us|ns")] = (
        None
    )
    date_format: Annotated[str | None, _reading("Such as %d/%m/%Y, if dates are not ISO 8601.")] = (
        None
    )
    skip_bad_rows: _SkipBadRows = False


def weights_of(flag: str, texts: list[str] | None) -> dict[str, float]:
    """Parses the values of a repeatable flag of the form NAME=WEIGHT."""
    return dict(_parse_weight(flag, text) for text in texts or [])


def _parse_weight(flag: str, text: str) -> tuple[str, float]:
    name, _, weight = text.rpartition("=")
    if name:
        with contextlib.suppress(ValueError):
            return name, float(weight)
    raise InvalidInputError(f"{flag} {text!r} is not NAME=WEIGHT, where WEIGHT is a number.")
