"""`recservice affinity`, `community-vector` and `describe-community`."""

from typing import Annotated

from typer import Argument, Option

from recservice.cli import options, output
from recservice.cli.queries import options as query_options
from recservice.errors import InvalidInputError

Context = Annotated[
    str | None,
    Option(metavar="NAME", show_default="the model's", help="Whose follows give the interests."),
]


def affinity(
    user: query_options.User,
    accounts: Annotated[
        list[str] | None, Option("--account", metavar="ID", help="Score this account. Repeatable.")
    ] = None,
    items: Annotated[
        list[str] | None, Option("--item", metavar="ID", help="Score this item. Repeatable.")
    ] = None,
    measure: query_options.Measure = None,
    model: query_options.Model = None,
    context: Context = None,
    graph: options.Graph = None,
    timeout: options.Timeout = options.USUAL_TIMEOUT,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Score some accounts, or items, by how well they suit a user's interests."""
    if not (ids := accounts or items):
        raise InvalidInputError("Pass --account or --item.")
    with options.connect(server, timeout) as client:
        response = client.affinity(
            user,
            accounts=accounts,
            items=items,
            measure=measure,
            model=model,
            context=context,
            graph=graph,
        )
    if as_json:
        output.print_json(response)
    else:
        rows = ([id_, f"{score:.4g}"] for id_, score in zip(ids, response.scores, strict=True))
        output.print_table(["ACCOUNT" if accounts else "ITEM", "SCORE"], rows)


def community_vector(
    user: Annotated[str | None, Option(metavar="ID", help="This user's interests.")] = None,
    account: Annotated[str | None, Option(metavar="ID", help="This account's influence.")] = None,
    item: Annotated[str | None, Option(metavar="ID", help="Its users' interests.")] = None,
    model: query_options.Model = None,
    context: Context = None,
    graph: options.Graph = None,
    timeout: options.Timeout = options.USUAL_TIMEOUT,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show the communities of a user, an account or an item."""
    with options.connect(server, timeout) as client:
        response = client.community_vector(
            user=user, account=account, item=item, model=model, context=context, graph=graph
        )
    if as_json:
        output.print_json(response)
    elif response.results:
        rows = ([each.community, f"{each.weight:.4g}"] for each in response.results)
        output.print_table(["COMMUNITY", "WEIGHT"], rows)
    else:
        print(f"Nothing ties {user or account or item!r} to a community.")


def describe_community(
    community: Annotated[int, Argument(min=0, help="Its number.")],
    limit: Annotated[
        int | None, Option(min=0, show_default="20", help="How many accounts, and items.")
    ] = None,
    model: query_options.Model = None,
    graph: options.Graph = None,
    timeout: options.Timeout = options.USUAL_TIMEOUT,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show the accounts and items that lead a community."""
    with options.connect(server, timeout) as client:
        response = client.describe_community(community, limit=limit, model=model, graph=graph)
    if as_json:
        output.print_json(response)
        return
    print(f"Community {community} has {output.count(response.members, 'member')}.")
    for kind, leaders in (("ACCOUNT", response.accounts), ("ITEM", response.items)):
        if leaders:
            print()
            output.print_table([kind, "WEIGHT"], ([e.id, f"{e.weight:.4g}"] for e in leaders))
