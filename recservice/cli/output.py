"""Printing for people and for programs.

Text that came from users is never treated as markup, and its control characters are escaped.
"""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from recservice.quoting import printable
from recservice.times import format_span, format_time, now_ms

if TYPE_CHECKING:
    from recservice.formats.files import ReadReport

_RECENT_MS = 7 * 86_400_000


def as_dict(message: Message) -> dict[str, Any]:
    return MessageToDict(
        message, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
    )


def print_json(value: Message | dict[str, Any] | list[Any]) -> None:
    print(json.dumps(value, indent=2, default=as_dict))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Never cuts or wraps a cell, so an id can be copied from it."""
    from rich.cells import cell_len

    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        padded = (
            cell + " " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)
        )
        print("  ".join(padded).rstrip())


def when(time: Timestamp) -> str:
    """A time within the last week as an age, such as "5m ago"; any other in ISO 8601."""
    age_ms = now_ms() - time.ToMilliseconds()
    if not -1000 < age_ms < _RECENT_MS:
        return format_time(time.ToMilliseconds())
    return f"{format_span(age_ms)} ago" if age_ms >= 1000 else "just now"


def size(size_bytes: int) -> str:
    from rich.filesize import decimal

    return decimal(size_bytes)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def swap_notice(version: int, where: object = "the snapshot") -> str:
    return f"Version {version} is in {where}. `recservice status --wait` waits for the swap."


def print_read_report(report: ReadReport, file: TextIO | None = None) -> None:
    lines = [f"Read {count(report.rows, 'row')} from {count(report.files, 'file')}."]
    lines += (f"  {note}" for note in report.notes)
    if report.skipped:
        lines.append(f"Skipped {count(report.skipped.total(), 'bad row')}:")
        lines += (f"  {rows:,}: {cause}" for cause, rows in report.skipped.most_common())
        lines += (f"  {message}" for message in report.first_skipped)
    print("\n".join(map(printable, lines)), file=file)


@contextmanager
def progress_bars(*labels: str) -> Iterator[list[Callable[[float], None]]]:
    """Yields a function for each bar, which takes the fraction done. Only terminals show bars."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bars:

        def add(label: str) -> Callable[[float], None]:
            task = bars.add_task(label, total=1)
            return lambda done: bars.update(task, completed=done)

        yield list(map(add, labels))
