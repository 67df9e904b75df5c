"""`recservice circle-of-trust`, `who-to-follow` and `similar-users`."""

from typing import Annotated, Literal

from typer import Argument, Option

from recservice.cli import options, output, results
from recservice.cli.flag_groups import expand_flag_groups
from recservice.cli.queries import options as query_options
from recservice.cli.queries.algorithms import SimilarUsersAlgorithm, WhoToFollowAlgorithm
from recservice.cli.queries.options import RequestFlags
from recservice.cli.queries.walk_options import Hubs, WalkFlags
from recservice.errors import InvalidInputError
from recservice.limits import DEFAULT_GRAPH
from recservice.v1.accounts_pb2 import (
    SOURCE_PRECOMPUTED,
    CircleOfTrustResponse,
    SimilarUsersResponse,
    WhoToFollowResponse,
)


class _CircleOfTrustFlags(RequestFlags):
    limit: query_options.Limit = None
    context: query_options.Context = None
    walk: WalkFlags


@expand_flag_groups
def circle_of_trust(
    *,
    users: Annotated[list[str], Argument(help="Where the walk begins.")],
    user: Annotated[
        str | None, Option(metavar="ID", show_default="the first", help="The user who asks.")
    ] = None,
    user_weights: Annotated[
        list[str] | None,
        Option(
            "--user-weight",
            metavar="ID=WEIGHT",
            help="Begin here too, or with this weight in place of 1. Repeatable.",
        ),
    ] = None,
    flags: _CircleOfTrustFlags,
    connection: options.Connection,
    as_json: options.Json = False,
) -> None:
    """Show the accounts that a random walk from some users visits most."""
    starts = query_options.weighted("--user-weight", users, user_weights)
    asker = users[0] if user is None else user
    with connection.open() as client:
        response = client.circle_of_trust(asker, users=starts, **flags.arguments())
    _print_response(response, as_json, "")


class _SuggestionFlags(RequestFlags):
    """The flags that `who-to-follow` and `similar-users` end with."""

    context: query_options.Context = None
    exclude: query_options.Exclude = None
    cursor: query_options.Cursor = None
    proof_limit: query_options.ProofLimit = None
    hubs: Hubs = None
    walk: WalkFlags


class _WhoToFollowFlags(RequestFlags):
    limit: query_options.Limit = None
    algorithm: Annotated[
        WhoToFollowAlgorithm | None,
        Option(show_default="the best available", help="How to find them."),
    ] = None
    model: query_options.Model = None
    measure: query_options.Measure = None
    blend: query_options.Blend = None
    source: Annotated[
        Literal["on-demand", "precomputed"] | None,
        Option(show_default="on demand, if possible", help="Where they come from."),
    ] = None
    fallback: Annotated[
        bool, Option("--fallback", help="Fill a short list with the most followed accounts.")
    ] = False
    active_within: Annotated[
        str | None,
        Option(metavar="SPAN", help="Only accounts with an event this recent, such as 7d."),
    ] = None
    graph: Annotated[
        str | None,
        Option(
            metavar="NAME",
            show_default=DEFAULT_GRAPH,
            help="For --active-within: the graph that has the events.",
        ),
    ] = None
    suggestions: _SuggestionFlags


@expand_flag_groups
def who_to_follow(
    *,
    user: query_options.User,
    flags: _WhoToFollowFlags,
    connection: options.Connection,
    as_json: options.Json = False,
) -> None:
    """Show accounts that a user might follow."""
    with connection.open() as client:
        response = client.who_to_follow(user, **flags.arguments())
    _print_response(response, as_json, "followed by")
    if not (response.results or flags.fallback or as_json):
        print("Pass --fallback for the most followed accounts.")
    if response.source == SOURCE_PRECOMPUTED and not as_json:
        print("These were precomputed.")
    if not as_json:
        results.print_blended(response.blended)


class _SimilarUsersFlags(RequestFlags):
    limit: query_options.Limit = None
    algorithm: Annotated[
        SimilarUsersAlgorithm | None,
        Option(show_default="salsa", help="How to find them."),
    ] = None
    account: Annotated[
        str | None,
        Option(metavar="ID", help="For communities: compare with this one, not the user."),
    ] = None
    model: query_options.Model = None
    measure: query_options.Measure = None
    suggestions: _SuggestionFlags


@expand_flag_groups
def similar_users(
    *,
    user: Annotated[
        str | None, Argument(help="The user who asks. Optional with --account.")
    ] = None,
    flags: _SimilarUsersFlags,
    connection: options.Connection,
    as_json: options.Json = False,
) -> None:
    """Show users who follow much the same accounts, or have influence in the same communities."""
    if user is None and flags.account is None:
        raise InvalidInputError("Name a USER, or pass --account.")
    with connection.open() as client:
        response = client.similar_users(user, **flags.arguments())
    _print_response(response, as_json, "also follows")


def _print_response(
    response: CircleOfTrustResponse | WhoToFollowResponse | SimilarUsersResponse,
    as_json: bool,
    relation: str,
) -> None:
    if as_json:
        output.print_json(response)
    elif response.results:
        results.print_accounts(response.results, relation)
    else:
        print("No account was found: the follows lead to none that is not left out.")
    if response.truncated and not as_json:
        print("A bound on the work cut this short.")
