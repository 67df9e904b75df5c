"""`recservice publish`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from recservice.cli import options, output
from recservice.cli.flag_groups import expand_flag_groups
from recservice.errors import InvalidInputError
from recservice.limits import ACCOUNTS, DEFAULT_GRAPH, ITEMS
from recservice.times import format_time
from recservice.v1.events_pb2 import PublishRequest

_ROWS_OF = {
    "--graph": "events",
    "--context": "follows",
    "--items": "records of items",
    "--accounts": "records of accounts",
}
_NOUNS = {"graph": "event", "context": "change", "catalog": "record"}
# These staged columns are counted in the report, where a column that was misread then shows.
_RESTRICTIONS = {ITEMS: ("hidden", "for_followers"), ACCOUNTS: ("hidden", "unlisted")}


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
    items: Annotated[
        bool,
        Option(
            "--items",
            help="The rows are records of items: id and, optionally, author, created, tags, "
            "audience, hidden and time.",
        ),
    ] = False,
    accounts: Annotated[
        bool,
        Option(
            "--accounts",
            help="The rows are records of accounts: id and, optionally, hidden, unlisted and time.",
        ),
    ] = False,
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
    """Send a file or folder of events, follows, items or accounts. All rows are checked first."""
    from recservice.client.files import FileSender
    from recservice.formats.files import ReadReport, stage_events, stage_follows, stage_records

    destination = _destination(graph, context, items, accounts)
    part = destination.catalog
    if speed is not None and not 0 < speed < float("inf"):
        raise InvalidInputError("--speed must be a number above zero.")
    if speed and part:
        raise InvalidInputError(f"--speed replays events or follows. Leave it out with --{part}.")
    stage = partial(stage_records, part) if part else stage_follows if context else stage_events
    reading, read = file_format.read_options(), ReadReport()
    with (
        connection.open() as client,
        output.progress_bars("Checking", "Publishing") as (on_read, on_sent),
    ):
        sender = FileSender(client, destination)
        latest_ms = None if speed else sender.latest_ms()
        with stage(file, reading, read, on_read, latest_ms=latest_ms) as rows:
            totals = sender.send(rows, speed, wait, on_sent)
            restricted = {name: rows.count_where(name) for name in _RESTRICTIONS.get(part, ())}

    if rows.undated and not speed:
        read.note(f"{output.count(rows.undated, 'row')} had no time, and got that of publishing")
    warnings = totals.warnings(destination, sender.as_of_ms)
    if part and read.skipped:
        warnings.append(
            f"The {part} of the {output.count(read.skipped.total(), 'skipped row')} keep their "
            "earlier state. If a skipped row was meant to hide or restrict one, it has not."
        )
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    [(kind, name)] = destination.ListFields()
    if as_json:
        counts = {"published": rows.count, **restricted}
        dates = {"dated_ahead": totals.dated_ahead, "too_old": totals.too_old}
        output.print_json({kind.name: name, **counts, **dates, "input": vars(read)})
        return
    output.print_read_report(read)
    span, what = "", output.count(rows.count, _NOUNS[kind.name])
    if not speed and rows.oldest_ms is not None and rows.newest_ms is not None:
        span = f", dated {format_time(rows.oldest_ms)} to {format_time(rows.newest_ms)}"
    shares = ", ".join(f"{count:,} {key.replace('_', ' ')}" for key, count in restricted.items())
    print(f"Published {what} to {name}{span}{f': {shares}' if shares else ''}.")


def _destination(
    graph: str | None, context: str | None, items: bool, accounts: bool
) -> PublishRequest:
    """A request that has only the one field which says where the rows go."""
    flags = {"--graph": graph, "--context": context, "--items": items, "--accounts": accounts}
    given = [flag for flag, value in flags.items() if value]
    if len(given) > 1:
        first, second = given[:2]
        raise InvalidInputError(
            f"{first} is for {_ROWS_OF[first]} and {second} for {_ROWS_OF[second]}. Give only one."
        )
    if items or accounts:
        return PublishRequest(catalog=ITEMS if items else ACCOUNTS)
    if context:
        return PublishRequest(context=context)
    return PublishRequest(graph=graph or DEFAULT_GRAPH)
