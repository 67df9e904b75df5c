"""`recservice check-visibility`."""

from typing import Annotated

from typer import Argument, Option

from recservice.cli import options, output, results
from recservice.cli.flag_groups import expand_flag_groups
from recservice.cli.queries.options import RequestFlags
from recservice.errors import InvalidInputError


class _VisibilityFlags(RequestFlags):
    items: Annotated[
        list[str] | None, Option("--item", metavar="ID", help="Check this item. Repeatable.")
    ] = None
    accounts: Annotated[
        list[str] | None, Option("--account", metavar="ID", help="Check this account. Repeatable.")
    ] = None
    graph: options.Graph = None
    for_notifications: Annotated[
        bool,
        Option("--for-notifications", help="Apply the blocks and mutes that notifications obey."),
    ] = False


@expand_flag_groups
def check_visibility(
    *,
    user: Annotated[
        str | None, Argument(help="The user who asks. Without one, check what everyone may see.")
    ] = None,
    flags: _VisibilityFlags,
    connection: options.Connection,
    as_json: options.Json = False,
) -> None:
    """Show whether a user may see some items and accounts, and if not, why not."""
    if not (flags.items or flags.accounts):
        raise InvalidInputError("Pass --item or --account.")
    with connection.open() as client:
        response = client.check_visibility(user, **flags.arguments())
    if as_json:
        output.print_json(response)
    else:
        results.print_visibility(response.results, user)
