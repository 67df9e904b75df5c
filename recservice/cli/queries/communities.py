"""`recservice affinity`, `community-vector` and `describe-community`."""

from typing import Annotated

from typer import Argument, Option

from recservice.cli import options, output, results
from recservice.cli.flag_groups import expand_flag_groups
from recservice.cli.queries import options as query_options
from recservice.cli.queries.options import RequestFlags
from recservice.errors import InvalidInputError


class _ModelFlags(RequestFlags):
    """The model of communities, and the data that its vectors are computed from."""

    model: query_options.Model = None
    context: Annotated[
        str | None,
        Option(
            metavar="NAME", show_default="the model's", help="Whose follows give the interests."
        ),
    ] = None
    graph: options.Graph = None


class _AffinityFlags(RequestFlags):
    accounts: Annotated[
        list[str] | None, Option("--account", metavar="ID", help="Score this account. Repeatable.")
    ] = None
    items: Annotated[
        list[str] | None, Option("--item", metavar="ID", help="Score this item. Repeatable.")
    ] = None
    measure: query_options.Measure = None
    communities: _ModelFlags


@expand_flag_groups
def affinity(
    *,
    user: query_options.User,
    flags: _AffinityFlags,
    connection: options.Connection,
    as_json: options.Json = False,
) -> None:
    """Score some accounts, or items, by how well they suit a user's interests."""
    if not (ids := flags.accounts or flags.items):
        raise InvalidInputError("Pass --account or --item.")
    with connection.open() as client:
        response = client.affinity(user, **flags.arguments())
    if as_json:
        output.print_json(response)
    else:
        rows = ([id_, f"{score:.4g}"] for id_, score in zip(ids, response.scores, strict=True))
        output.print_table(["ACCOUNT" if flags.accounts else "ITEM", "SCORE"], rows)


class _CommunityVectorFlags(RequestFlags):
    user: Annotated[str | None, Option(metavar="ID", help="This user's interests.")] = None
    account: Annotated[str | None, Option(metavar="ID", help="This account's influence.")] = None
    item: Annotated[str | None, Option(metavar="ID", help="Its users' interests.")] = None
    communities: _ModelFlags


@expand_flag_groups
def community_vector(
    *,
    flags: _CommunityVectorFlags,
    connection: options.Connection,
    as_json: options.Json = False,
) -> None:
    """Show the communities of a user, an account or an item."""
    with connection.open() as client:
        response = client.community_vector(**flags.arguments())
    if as_json:
        output.print_json(response)
    elif response.results:
        rows = ([each.community, f"{each.weight:.4g}"] for each in response.results)
        output.print_table(["COMMUNITY", "WEIGHT"], rows)
    else:
        print(f"Nothing ties {flags.user or flags.account or flags.item!r} to a community.")


class _DescribeCommunityFlags(RequestFlags):
    limit: Annotated[
        int | None, Option(min=0, show_default="20", help="How many accounts, and items.")
    ] = None
    model: query_options.Model = None
    graph: options.Graph = None
    filter: query_options.FilterFlags


@expand_flag_groups
def describe_community(
    *,
    community: Annotated[int, Argument(min=0, help="Its number.")],
    flags: _DescribeCommunityFlags,
    connection: options.Connection,
    as_json: options.Json = False,
) -> None:
    """Show the accounts and items that lead a community."""
    with connection.open() as client:
        response = client.describe_community(community, **flags.arguments())
    if as_json:
        output.print_json(response)
        return
    print(f"Community {community} has {output.count(response.members, 'member')}.")
    for kind, top in (("ACCOUNT", response.accounts), ("ITEM", response.items)):
        if top:
            print()
            results.print_leaders(kind, top)
