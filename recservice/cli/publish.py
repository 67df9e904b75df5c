"""`recservice publish`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from recservice.cli import options, output
from recservice.cli.flag_groups import expand_flag_groups
from recservice.errors import InvalidInputError
from recservice.times import format_time


@expand_flag_groups
def publish(
    *,
    file: Annotated[
        Path,
        Argument(
            help="Events: user, item and, optionally, action, time and retract. "
            "Or follows: user, influencer and, optionally, weight, time and retract."
        ),
    ],
    graph: options.Graph = None,
    context: Annotated[
        str | None, Option(metavar="NAME", help="The rows are follows, for this context.")
    ] = None,
    wait: Annotated[bool, Option("--wait", help="Return only when queries see them.")] = False,
    speed: Annotated[
        float | None,
        Option(
            help="Replay in order of time, as if it happened now. 60 plays an hour in a minute."
        ),
    ] = None,
    connection: options.SlowConnection,
    as_json: options.Json = False,
    file_format: options.DatedFileFormat,
) -> None:
    """Send a file or folder of events or follows. All rows are checked before any is sent."""
    from recservice.client.files import FileSender
    from recservice.formats.files import ReadReport, stage_events, stage_follows

    if speed is not None and not 0 < speed < float("inf"):
        raise InvalidInputError("--speed must be a number above zero.")
    if graph and context:
        raise InvalidInputError("--graph is for events and --context for follows. Give only one.")
    reading, read = file_format.read_options(), ReadReport()
    with (
        connection.open() as client,
        output.progress_bars("Checking", "Publishing") as (on_read, on_sent),
    ):
        sender, stage = (
            FileSender(client, graph, context),
            stage_follows if context else stage_events,
        )
        latest_ms = None if speed else sender.latest_ms()
        with stage(file, reading, read, on_read, latest_ms=latest_ms) as rows:
            totals = sender.send(rows, speed, wait, on_sent)

    if rows.undated and not speed:
        read.note(f"{output.count(rows.undated, 'row')} had no time, and got that of publishing")
    for warning in totals.warnings(sender.destination, sender.as_of_ms):
        print(f"Warning: {warning}", file=sys.stderr)
    if as_json:
        to = {"context": context} if context else {"graph": sender.destination.graph}
        dates = {"dated_ahead": totals.dated_ahead, "too_old": totals.too_old}
        output.print_json(to | {"published": rows.count, **dates, "input": vars(read)})
        return
    output.print_read_report(read)
    span, what = "", output.count(rows.count, "change" if context else "event")
    if not speed and rows.oldest_ms is not None and rows.newest_ms is not None:
        span = f", dated {format_time(rows.oldest_ms)} to {format_time(rows.newest_ms)}"
    print(f"Published {what} to {context or sender.destination.graph}{span}.")
