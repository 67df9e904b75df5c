"""`recservice erase`."""

from typing import Annotated

from typer import Option

from recservice.cli import options, output
from recservice.cli.flag_groups import expand_flag_groups
from recservice.cli.output import count
from recservice.errors import InvalidInputError


@expand_flag_groups
def erase(
    *,
    users: Annotated[
        list[str] | None, Option("--user", metavar="ID", help="A user to erase. Repeatable.")
    ] = None,
    items: Annotated[
        list[str] | None, Option("--item", metavar="ID", help="An item to erase. Repeatable.")
    ] = None,
    wait: Annotated[bool, Option("--wait", help="Return only when no query shows them.")] = False,
    connection: options.SlowConnection,
    as_json: options.Json = False,
) -> None:
    """Remove users or items from every answer, for good. It cannot be undone."""
    users, items = users or [], items or []
    if not users and not items:
        raise InvalidInputError("Say what to erase, with --user ID or --item ID.")
    with connection.open() as client:
        client.erase(users=users, items=items, wait=wait)
    if as_json:
        output.print_json({"users": len(users), "items": len(items)})
    else:
        print(f"Erased {count(len(users), 'user')} and {count(len(items), 'item')}.")
