"""`recservice recommend`, `proof` and `similar-items`."""

from typing import Annotated, Any, Literal

from typer import Argument, BadParameter, Option

from recservice.cli import options, output, results
from recservice.cli.flag_groups import expand_flag_groups
from recservice.cli.queries import options as query_options
from recservice.cli.queries.algorithms import RecommendAlgorithm, SimilarItemsAlgorithm
from recservice.cli.queries.options import RequestFlags
from recservice.cli.queries.walk_options import SalsaFlags
from recservice.errors import InvalidInputError
from recservice.times import parse_time

_NOTHING_PASSES = (
    "Nothing was found that passes the filter. An item without a record has no tags and no known "
    "age: publish records with `recservice publish FILE --items`."
)


class _EventFlags(RequestFlags):
    """Which events count."""

    graph: options.Graph = None
    actions: Annotated[
        list[str] | None, Option("--action", metavar="NAME", help="Only this action. Repeatable.")
    ] = None
    since: Annotated[
        str | None, Option(metavar="TIME", help="Only events at or after this time.")
    ] = None
    until: Annotated[str | None, Option(metavar="TIME", help="Only events before this time.")] = (
        None
    )
    window: Annotated[
        str | None, Option(metavar="SPAN", help="Only events this recent, such as 1h.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "since": parse_time(self.since) if self.since else None,
            "until": parse_time(self.until) if self.until else None,
        }


class _ProofFlags(RequestFlags):
    """Whose events count, which of them, and how many influencers a result names."""

    context: query_options.Context = None
    events: _EventFlags
    max_influencers: Annotated[
        int | None, Option(min=0, help="Only the strongest influencers.")
    ] = None
    proof_limit: query_options.ProofLimit = None
    influencers: Annotated[
        list[str] | None,
        Option("--influencer", metavar="ID", help="In place of the context's. Repeatable."),
    ] = None
    influencer_weights: Annotated[
        list[str] | None,
        Option("--influencer-weight", metavar="ID=WEIGHT", help="As --influencer, with a weight."),
    ] = None

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        weights = arguments.pop("influencer_weights")
        influencers = query_options.weighted("--influencer-weight", self.influencers, weights)
        return arguments | {"influencers": influencers}


class _RecommendFlags(RequestFlags):
    limit: query_options.Limit = None
    algorithm: Annotated[
        RecommendAlgorithm | None,
        Option(show_default="influencers", help="How to find them."),
    ] = None
    model: query_options.Model = None
    measure: query_options.Measure = None
    blend: query_options.Blend = None
    order: Annotated[
        Literal["score", "newest"] | None,
        Option(show_default="score", help="How to sort them. By newest, they are a timeline."),
    ] = None
    min_influencers: Annotated[
        int | None,
        Option(
            min=0,
            show_default="1; for communities, 0",
            help="Only items with at least this many influencers.",
        ),
    ] = None
    action_weights: options.ActionWeights = None
    half_life: Annotated[
        str | None, Option(metavar="SPAN", help="An event's worth halves in this time.")
    ] = None
    exclude: query_options.Exclude = None
    include_seen: query_options.IncludeSeen = False
    seen_graphs: Annotated[
        list[str] | None,
        Option(
            "--seen-graph",
            metavar="NAME",
            help="The user's events in this graph also mark items as seen. Repeatable.",
        ),
    ] = None
    fallback: Annotated[
        bool, Option("--fallback", help="Fill a short list with what is popular.")
    ] = False
    out_of_network: Annotated[
        bool, Option("--out-of-network", help="Leave out what the user's influencers posted.")
    ] = False
    post_actions: Annotated[
        list[str] | None,
        Option(
            "--post-action",
            metavar="NAME",
            show_default="post",
            help="What posting is. Repeatable.",
        ),
    ] = None
    cursor: query_options.Cursor = None
    proof: _ProofFlags
    filter: query_options.FilterFlags
    salsa: SalsaFlags

    def arguments(self) -> dict[str, Any]:
        weights = options.weights_of("--action-weight", self.action_weights)
        return super().arguments() | {"action_weights": weights}


@expand_flag_groups
def recommend(
    *,
    user: Annotated[
        str | None, Argument(help="The user who asks. Optional with --influencer or --fallback.")
    ] = None,
    flags: _RecommendFlags,
    connection: options.Connection,
    as_json: options.Json = False,
) -> None:
    """Show the items that a user's influencers act on, or that walks or communities lead to."""
    names_influencers = flags.proof.influencers or flags.proof.influencer_weights
    if user is None and not (names_influencers or flags.fallback):
        raise InvalidInputError("Name a USER, or pass --influencer or --fallback.")
    with connection.open() as client:
        response = client.recommend(user, **flags.arguments())
    if as_json:
        output.print_json(response)
    elif response.results:
        results.print_recommendations(response.results)
    elif flags.filter.is_given:
        print(_NOTHING_PASSES)
    elif flags.algorithm == "communities" and not flags.fallback:
        print("Nothing: the user has no communities, or those have no item that is not left out.")
    elif response.walks and not flags.fallback:
        print("Nothing: the walks came to no item that is not left out.")
    else:
        whom = f" for {user!r}" if user else ""
        why = "no one has" if flags.fallback else "they have no influencers, or those have no"
        left = " left" if flags.cursor or flags.fallback else ""
        print(f"Nothing{whom}: {why} matching events{left}.")
    if response.truncated and not as_json:
        print("A bound cut this short.")
    if not as_json:
        results.print_blended(response.blended)


@expand_flag_groups
def proof(
    *,
    user: Annotated[str, Argument(help="The user who asks. With --influencer, it may be ''.")],
    items: Annotated[
        list[str] | None, Argument(help="The items to find proof for. Not with --account.")
    ] = None,
    accounts: Annotated[
        list[str] | None,
        Option(
            "--account",
            metavar="ID",
            help="In place of items: show which influencers follow this account. Repeatable.",
        ),
    ] = None,
    flags: _ProofFlags,
    connection: options.Connection,
    as_json: options.Json = False,
) -> None:
    """Show which of a user's influencers acted on some items, or follow some accounts."""
    if bool(items) == bool(accounts):
        raise BadParameter("Name some ITEMS or pass --account, but not both.")
    with connection.open() as client:
        response = client.social_proof(user, items or (), accounts=accounts, **flags.arguments())
    if as_json:
        output.print_json(response)
    elif accounts:
        results.print_followers(response.results)
    else:
        results.print_proofs(response.results)


class _SimilarItemsFlags(RequestFlags):
    limit: query_options.Limit = None
    algorithm: Annotated[
        SimilarItemsAlgorithm | None,
        Option(show_default="shared-users", help="How to compare."),
    ] = None
    account: Annotated[
        str | None,
        Option(metavar="ID", help="For communities: compare with this account's influence."),
    ] = None
    item_graph: Annotated[
        str | None, Option(metavar="NAME", help="For communities: the graph that ITEM is in.")
    ] = None
    model: query_options.Model = None
    measure: Annotated[
        Literal["cosine", "jaccard", "dot"] | None, Option(show_default="cosine", help="The score.")
    ] = None
    min_users: Annotated[
        int | None,
        Option(min=0, show_default="1", help="Only items that share at least this many users."),
    ] = None
    max_users: Annotated[
        int | None, Option(show_default="5,000", help="Sample the item's users beyond this.")
    ] = None
    user: Annotated[
        str | None, Option(metavar="ID", help="Heed this user's blocks, and what they have seen.")
    ] = None
    exclude: query_options.Exclude = None
    include_seen: query_options.IncludeSeen = False
    cursor: query_options.Cursor = None
    events: _EventFlags
    proof_limit: query_options.ProofLimit = None
    seed: Annotated[int | None, Option(show_default="0", help="For the sample.")] = None
    filter: query_options.FilterFlags


@expand_flag_groups
def similar_items(
    *,
    item: Annotated[
        str | None, Argument(help="The item to compare others with. Not with --account.")
    ] = None,
    flags: _SimilarItemsFlags,
    connection: options.Connection,
    as_json: options.Json = False,
) -> None:
    """Show the items that have much the same users, or communities, as an item has."""
    if item is None and flags.account is None:
        raise InvalidInputError("Name an ITEM, or pass --account.")
    with connection.open() as client:
        response = client.similar_items(item, **flags.arguments())
    if as_json:
        output.print_json(response)
    elif response.results:
        results.print_recommendations(response.results)
    elif flags.filter.is_given:
        print(_NOTHING_PASSES)
    elif flags.algorithm == "communities":
        subject = item or flags.account
        print(f"Nothing like {subject!r}: it has no communities, or those have no other item.")
    else:
        print(f"Nothing like {item!r}: it has no matching events, or its users have no others.")
    if response.truncated and not as_json:
        print("This rests on a sample, or a bound cut it short.")
