"""`recservice circle-of-trust`, `who-to-follow` and `similar-users`."""

from collections.abc import Sequence
from typing import Annotated, Literal

from typer import Argument, Option

from recservice.cli import options, output, walk_options
from recservice.cli.queries import ProofLimit, User
from recservice.cli.walk_options import Hubs, MaxFollows, MinVisits, ResetProbability, Seed, Steps
from recservice.client.blocking import Client
from recservice.errors import InvalidInputError
from recservice.v1.accounts_pb2 import (
    SOURCE_PRECOMPUTED,
    Account,
    CircleOfTrustResponse,
    SimilarUsersResponse,
    WhoToFollowResponse,
)

Limit = Annotated[int | None, Option(min=0, show_default="20", help="How many accounts.")]
Exclude = Annotated[
    list[str] | None, Option(metavar="ID", help="Leave this account out. Repeatable.")
]


def circle_of_trust(
    users: Annotated[list[str], Argument(help="Where the walk begins. The first one asks.")],
    limit: Limit = None,
    context: options.Context = None,
    steps: Steps = None,
    reset_probability: ResetProbability = None,
    min_visits: MinVisits = None,
    max_follows: MaxFollows = None,
    seed: Seed = None,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show the accounts that a random walk from some users visits most."""
    walk = walk_options.walk(steps, reset_probability, min_visits, max_follows, seed)
    with Client(server) as client:
        response = client.circle_of_trust(
            users[0], users=users, limit=limit, context=context, **walk
        )
    _print(response, as_json, "")


def who_to_follow(
    user: User,
    limit: Limit = None,
    algorithm: Annotated[
        Literal[walk_options.WalkName, "communities"] | None,
        Option(show_default="the best available", help="How to find them."),
    ] = None,
    model: options.Model = None,
    measure: options.Measure = None,
    blend: options.Blend = None,
    source: Annotated[
        Literal["on-demand", "precomputed"] | None,
        Option(show_default="on demand, if possible", help="Where they come from."),
    ] = None,
    context: options.Context = None,
    exclude: Exclude = None,
    cursor: options.Cursor = None,
    proof_limit: ProofLimit = None,
    hubs: Hubs = None,
    steps: Steps = None,
    reset_probability: ResetProbability = None,
    min_visits: MinVisits = None,
    max_follows: MaxFollows = None,
    seed: Seed = None,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show accounts that a user might follow."""
    with Client(server) as client:
        response = client.who_to_follow(
            user,
            limit=limit,
            algorithm=algorithm,
            model=model,
            measure=measure,
            source=source,
            blend=blend,
            context=context,
            exclude=exclude,
            cursor=cursor,
            proof_limit=proof_limit,
            hubs=hubs,
            **walk_options.walk(steps, reset_probability, min_visits, max_follows, seed),
        )
    _print(response, as_json, "followed by")
    if response.source == SOURCE_PRECOMPUTED and not as_json:
        print("These were precomputed.")
    if not as_json:
        output.print_blended(response.blended)


def similar_users(
    user: Annotated[
        str | None, Argument(help="The user who asks. Optional with --account.")
    ] = None,
    limit: Limit = None,
    algorithm: Annotated[
        Literal["salsa", "communities"] | None,
        Option(show_default="salsa", help="How to find them."),
    ] = None,
    account: Annotated[
        str | None,
        Option(metavar="ID", help="For communities: compare with this one, not the user."),
    ] = None,
    model: options.Model = None,
    measure: options.Measure = None,
    context: options.Context = None,
    exclude: Exclude = None,
    cursor: options.Cursor = None,
    proof_limit: ProofLimit = None,
    hubs: Hubs = None,
    steps: Steps = None,
    reset_probability: ResetProbability = None,
    min_visits: MinVisits = None,
    max_follows: MaxFollows = None,
    seed: Seed = None,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show users who follow much the same accounts, or have influence in the same communities."""
    if user is None and account is None:
        raise InvalidInputError("Name a USER, or pass --account.")
    with Client(server) as client:
        response = client.similar_users(
            user,
            limit=limit,
            algorithm=algorithm,
            account=account,
            model=model,
            measure=measure,
            context=context,
            exclude=exclude,
            cursor=cursor,
            proof_limit=proof_limit,
            hubs=hubs,
            **walk_options.walk(steps, reset_probability, min_visits, max_follows, seed),
        )
    _print(response, as_json, "also follows")


def _print(
    response: CircleOfTrustResponse | WhoToFollowResponse | SimilarUsersResponse,
    as_json: bool,
    relation: str,
) -> None:
    if as_json:
        output.print_json(response)
    elif response.results:
        print_accounts(response.results, relation)
    else:
        print("No account was found: the follows lead to none that is not left out.")
    if response.truncated and not as_json:
        print("A bound on the work cut this short.")


def print_accounts(results: Sequence[Account], relation: str) -> None:
    rows = ([result.user, f"{result.score:.4g}", _reason(result, relation)] for result in results)
    output.print_table(["ACCOUNT", "SCORE", "BECAUSE" * bool(relation)], rows)


def _reason(account: Account, relation: str) -> str:
    if account.communities:
        return output.communities(account.communities)
    names = [proof.user for proof in account.influencers]
    if names and account.count > len(names):
        names.append(f"{account.count - len(names)} more")
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return f"{relation} {listed}" if names else ""
