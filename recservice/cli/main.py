"""The `recservice` command.

Commands import the engine only when they run, so that those which just call a server start fast.
"""

import signal
import sys
from typing import Annotated

import typer

from recservice.cli import (
    build,
    delete_graph,
    demo,
    derive,
    erase,
    evaluate,
    preview,
    publish,
    serve,
    snapshots,
    standing,
    status,
)
from recservice.cli.queries import accounts, communities, items, visibility
from recservice.errors import RecServiceError
from recservice.quoting import printable

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    build.build,
    serve.serve,
    serve.node,
    serve.proxy,
    publish.publish,
    preview.preview,
    erase.erase,
    delete_graph.delete_graph,
    items.recommend,
    items.proof,
    items.similar_items,
    accounts.who_to_follow,
    accounts.similar_users,
    accounts.circle_of_trust,
    communities.affinity,
    communities.community_vector,
    communities.describe_community,
    visibility.check_visibility,
    evaluate.evaluate,
    status.status,
    status.bad_records,
):
    app.command()(command)
app.add_typer(standing.app, name="standing")
app.add_typer(derive.app, name="derive")
app.add_typer(snapshots.app, name="snapshots")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("recservice", version("recservice"))
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the release.")
    ] = False,
) -> None:
    """What the people each user follows are doing now. Start with `recservice demo`."""


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Unwind and clean up, as on Ctrl-C.
    try:
        app(prog_name="recservice")
    except (RecServiceError, OSError) as error:
        sys.exit("\n".join(map(printable, f"Error: {error}".split("\n"))))
