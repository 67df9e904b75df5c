"""`recservice standing`: add, list, show, remove, tail and backtest."""

import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from recservice.cli import options, output
from recservice.cli.flag_groups import expand_flag_groups
from recservice.cli.output import count
from recservice.cli.progress import showing_progress
from recservice.cli.results import describe
from recservice.client.clients import Client
from recservice.client.query_files import as_toml, standing_query
from recservice.errors import about
from recservice.quoting import printable
from recservice.times import format_span, format_time
from recservice.v1.standing_pb2 import BacktestResponse, Registration
from recservice.v1.status_pb2 import StatusResponse

app = Typer(
    no_args_is_help=True, help="Patterns that emit a candidate whenever they come to match."
)

File = Annotated[Path, Argument(help="The standing query, in TOML or JSON.")]
Name = Annotated[str, Argument(help="The standing query's name.")]

_BAR_WIDTH = 40


@app.command()
@expand_flag_groups
def add(
    *,
    file: File,
    replace: Annotated[
        bool, Option("--replace", help="Replace a different one of that name.")
    ] = False,
    connection: options.SlowConnection,
    as_json: options.Json = False,
) -> None:
    """Register a standing query. Returns once it is active."""
    query = standing_query(file)
    with connection.open() as client, about(file):
        response = client.add_standing_query(query, replace=replace)
    if as_json:
        output.print_json(response)
    else:
        topic = response.registration.query.output.topic
        state = "is active" if response.changed else "was already active"
        print(f"{query.name} {state}. Its candidates go to {topic}.")


@app.command("list")
def list_queries(server: options.Server = None, as_json: options.Json = False) -> None:
    """Show every standing query and how it is doing."""
    with Client(server) as client:
        registrations = client.list_standing_queries()
    if as_json:
        output.print_json(registrations)
    elif registrations:
        _print_registrations(registrations)
    else:
        print("There are no standing queries. Add one with `recservice standing add FILE`.")


@app.command()
def show(name: Name, server: options.Server = None, as_json: options.Json = False) -> None:
    """Show one standing query, with its defaults filled in."""
    with Client(server) as client:
        registration = client.get_standing_query(name)
    if as_json:
        output.print_json(registration)
    else:
        _print_registrations([registration])
        print("", *map(printable, as_toml(registration.query).split("\n")), sep="\n")


def _print_registrations(registrations: Sequence[Registration]) -> None:
    output.print_table(
        ["NAME", "REGISTERED", "EVENTS SEEN", "CANDIDATES", "LAG", "TOPIC"],
        (
            [
                each.query.name,
                output.when(each.registered),
                *(f"{n:,}" for n in (each.events_seen, each.candidates_emitted, each.lag)),
                each.query.output.topic,
            ]
            for each in registrations
        ),
    )


@app.command()
def remove(name: Name, server: options.Server = None, as_json: options.Json = False) -> None:
    """End a standing query. Its topic stays."""
    with Client(server) as client:
        client.remove_standing_query(name)
    if as_json:
        output.print_json({"removed": name})
    else:
        print(f"Removed {name}.")


@app.command()
def tail(
    name: Name,
    cursor: Annotated[str | None, Option(help="Go on where an earlier tail ended.")] = None,
    only_new: Annotated[
        bool, Option("--only-new", help="Leave out those that exist already.")
    ] = False,
    stop_at_end: Annotated[bool, Option("--stop-at-end", help="Do not wait for more.")] = False,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Print a standing query's candidates, a line each, from the oldest kept until Ctrl-C."""
    with Client(server) as client, suppress(KeyboardInterrupt):
        stream = client.subscribe(name, cursor=cursor, only_new=only_new, stop_at_end=stop_at_end)
        last_cursor = None
        try:
            for response in stream:
                for gap in response.gaps:
                    print(
                        f"Gap: candidates from offset {gap.wanted_offset} were deleted.",
                        file=sys.stderr,
                    )
                for candidate in response.candidates:
                    print(json.dumps(output.as_dict(candidate)) if as_json else describe(candidate))
                sys.stdout.flush()
                last_cursor = response.next_cursor
        finally:
            if last_cursor:
                print(f"To go on from here: --cursor {last_cursor}", file=sys.stderr)


class _BacktestConnection(options.Connection):
    timeout: options.Timeout = "10m"


@app.command()
@expand_flag_groups
def backtest(
    *,
    file: File,
    limit: Annotated[
        int | None, Option(min=0, max=1000, show_default="5", help="How many examples and users.")
    ] = None,
    connection: _BacktestConnection,
    as_json: options.Json = False,
) -> None:
    """Show what a standing query would have emitted over the retained events. Emits nothing."""
    query = standing_query(file)

    def progress(status: StatusResponse) -> str:
        done = (each.fraction_done for each in status.backtests if each.name == query.name)
        return next((f"Backtesting: {each:.0%} done" for each in done), "Waiting for its turn")

    with connection.open() as client, about(file), showing_progress(client, progress):
        response = client.backtest(query, limit=limit)
    if as_json:
        output.print_json(response)
        return
    print(
        f"Over {count(response.events, 'event')}, {query.name} would have made "
        f"{count(response.candidates, 'candidate')} for {count(response.users, 'user')}."
    )
    if response.candidates:
        _print_backtest(response)


def _print_backtest(response: BacktestResponse) -> None:
    most = max(period.candidates for period in response.periods)
    print()
    output.print_table(
        [f"EACH {format_span(response.period.ToMilliseconds())} FROM", "CANDIDATES", ""],
        (
            [
                format_time(p.start.ToMilliseconds()),
                f"{p.candidates:,}",
                "#" * -(-p.candidates * _BAR_WIDTH // most),
            ]
            for p in response.periods
        ),
    )
    print(
        f"\nOf those users, half would have had at most {response.median_per_user:,}, "
        f"and 99% at most {response.p99_per_user:,}."
    )
    if response.examples:
        print()
        rows = ([busy.user, f"{busy.candidates:,}"] for busy in response.busiest_users)
        output.print_table(["BUSIEST USER", "CANDIDATES"], rows)
        print("\nFor example:", *map(describe, response.examples), sep="\n  ")
