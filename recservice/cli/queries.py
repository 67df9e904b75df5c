"""`recservice recommend`, `proof` and `similar-items`."""

from collections.abc import Sequence
from typing import Annotated, Literal

from typer import Argument, Option

from recservice.cli import options, output, walk_options
from recservice.client.blocking import Client
from recservice.client.requests import EventFilters
from recservice.errors import InvalidInputError
from recservice.times import parse_time
from recservice.v1.queries_pb2 import ItemProof, Recommendation
from recservice.v1.standing_pb2 import Candidate

User = Annotated[str, Argument(help="The user who asks.")]
Actions = Annotated[
    list[str] | None, Option("--action", metavar="NAME", help="Only this action. Repeatable.")
]
Since = Annotated[str | None, Option(metavar="TIME", help="Only events at or after this time.")]
Until = Annotated[str | None, Option(metavar="TIME", help="Only events before this time.")]
Window = Annotated[str | None, Option(metavar="SPAN", help="Only events this recent, such as 1h.")]
MaxInfluencers = Annotated[int | None, Option(min=0, help="Only the strongest influencers.")]
Influencers = Annotated[
    list[str] | None,
    Option("--influencer", metavar="ID", help="In place of the context's. Repeatable."),
]
ProofLimit = Annotated[
    int | None, Option(min=0, show_default="3", help="How many influencers to name for each item.")
]
Limit = Annotated[int | None, Option(min=0, show_default="20", help="How many items.")]
Exclude = Annotated[
    list[str] | None, Option(metavar="ITEM", help="Leave this item out. Repeatable.")
]
IncludeSeen = Annotated[
    bool, Option("--include-seen", help="Keep items that the user has acted on.")
]


def recommend(
    user: Annotated[
        str | None, Argument(help="The user who asks. Optional with --influencer or --fallback.")
    ] = None,
    limit: Limit = None,
    algorithm: Annotated[
        Literal["influencers", "salsa", "communities"] | None,
        Option(show_default="influencers", help="How to find them."),
    ] = None,
    model: options.Model = None,
    measure: options.Measure = None,
    blend: options.Blend = None,
    min_influencers: Annotated[
        int | None, Option(min=0, help="Only items with at least this many influencers.")
    ] = None,
    action_weight: options.ActionWeight = None,
    half_life: Annotated[
        str | None, Option(metavar="SPAN", help="An event's worth halves in this time.")
    ] = None,
    exclude: Exclude = None,
    include_seen: IncludeSeen = False,
    fallback: Annotated[
        bool, Option("--fallback", help="Fill a short list with what is popular.")
    ] = False,
    out_of_network: Annotated[
        bool, Option("--out-of-network", help="Leave out what the user's influencers posted.")
    ] = False,
    post_actions: Annotated[
        list[str] | None,
        Option("--post-action", metavar="NAME", show_default="post", help="What posting is."),
    ] = None,
    cursor: options.Cursor = None,
    context: options.Context = None,
    graph: options.Graph = None,
    actions: Actions = None,
    since: Since = None,
    until: Until = None,
    window: Window = None,
    max_influencers: MaxInfluencers = None,
    proof_limit: ProofLimit = None,
    influencers: Influencers = None,
    walks: walk_options.Walks = None,
    length: walk_options.Length = None,
    reset_probability: walk_options.ResetProbability = None,
    context_share: walk_options.ContextShare = None,
    settled_overlap: walk_options.SettledOverlap = None,
    seed: walk_options.Seed = None,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show the items that a user's influencers act on, or that walks or communities lead to."""
    if user is None and not (influencers or fallback):
        raise InvalidInputError("Name a USER, or pass --influencer or --fallback.")
    with Client(server) as client:
        response = client.recommend(
            user,
            limit=limit,
            blend=blend,
            min_influencers=min_influencers,
            action_weights=options.action_weights(action_weight),
            half_life=half_life,
            exclude=exclude,
            include_seen=include_seen,
            fallback=fallback,
            out_of_network=out_of_network,
            post_actions=post_actions,
            cursor=cursor,
            context=context,
            max_influencers=max_influencers,
            influencers=influencers,
            algorithm=algorithm,
            model=model,
            measure=measure,
            walks=walks,
            length=length,
            reset_probability=reset_probability,
            context_share=context_share,
            settled_overlap=settled_overlap,
            seed=seed,
            **_filters(graph, actions, since, until, window, proof_limit),
        )
    if as_json:
        output.print_json(response)
    elif response.results:
        print_recommendations(response.results)
    elif algorithm == "communities" and not fallback:
        print("Nothing: the user has no communities, or those have no item that is not left out.")
    elif response.walks and not fallback:
        print("Nothing: the walks came to no item that is not left out.")
    else:
        whom = f" for {user!r}" if user else ""
        why = "no one has" if fallback else "they have no influencers, or those have no"
        print(f"Nothing{whom}: {why} matching events{' left' * bool(cursor or fallback)}.")
    if response.truncated and not as_json:
        print("A bound cut this short.")
    if not as_json:
        output.print_blended(response.blended)


def proof(
    user: User,
    items: Annotated[list[str], Argument(help="The items to find proof for.")],
    context: options.Context = None,
    graph: options.Graph = None,
    actions: Actions = None,
    since: Since = None,
    until: Until = None,
    window: Window = None,
    max_influencers: MaxInfluencers = None,
    proof_limit: ProofLimit = None,
    influencers: Influencers = None,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show which of a user's influencers acted on some items."""
    with Client(server) as client:
        response = client.social_proof(
            user,
            items,
            context=context,
            max_influencers=max_influencers,
            influencers=influencers,
            **_filters(graph, actions, since, until, window, proof_limit),
        )
    if as_json:
        output.print_json(response)
    else:
        print_proofs(response.results)


def similar_items(
    item: Annotated[
        str | None, Argument(help="The item to compare others with. Not with --author.")
    ] = None,
    limit: Limit = None,
    algorithm: Annotated[
        Literal["communities"] | None, Option(show_default="by their users", help="How to compare.")
    ] = None,
    author: Annotated[
        str | None,
        Option(metavar="ID", help="For communities: compare with this account's influence."),
    ] = None,
    item_graph: Annotated[
        str | None, Option(metavar="NAME", help="For communities: the graph that ITEM is in.")
    ] = None,
    model: options.Model = None,
    measure: Annotated[
        Literal["cosine", "jaccard", "dot"] | None, Option(show_default="cosine", help="The score.")
    ] = None,
    min_users: Annotated[
        int | None, Option(min=0, help="Only items that share at least this many users.")
    ] = None,
    max_users: Annotated[
        int | None, Option(show_default="5,000", help="Sample the item's users beyond this.")
    ] = None,
    user: Annotated[
        str | None, Option(metavar="ID", help="Heed this user's blocks, and what they have seen.")
    ] = None,
    exclude: Exclude = None,
    include_seen: IncludeSeen = False,
    cursor: options.Cursor = None,
    graph: options.Graph = None,
    actions: Actions = None,
    since: Since = None,
    until: Until = None,
    window: Window = None,
    proof_limit: ProofLimit = None,
    seed: Annotated[int | None, Option(show_default="0", help="For the sample.")] = None,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show the items that have much the same users, or communities, as an item has."""
    if item is None and author is None:
        raise InvalidInputError("Name an ITEM, or pass --author.")
    with Client(server) as client:
        response = client.similar_items(
            item,
            limit=limit,
            measure=measure,
            algorithm=algorithm,
            author=author,
            item_graph=item_graph,
            model=model,
            min_users=min_users,
            max_users=max_users,
            user=user,
            exclude=exclude,
            include_seen=include_seen,
            cursor=cursor,
            seed=seed,
            **_filters(graph, actions, since, until, window, proof_limit),
        )
    if as_json:
        output.print_json(response)
    elif response.results:
        print_recommendations(response.results)
    elif algorithm:
        print(
            f"Nothing like {item or author!r}: it has no communities, or those have no other item."
        )
    else:
        print(f"Nothing like {item!r}: it has no matching events, or its users have no others.")
    if response.truncated and not as_json:
        print("This rests on a sample, or a bound cut it short.")


def print_recommendations(results: Sequence[Recommendation]) -> None:
    rows = ([result.item, f"{result.score:.4g}", reason(result)] for result in results)
    output.print_table(["ITEM", "SCORE", "BECAUSE"], rows)


def print_proofs(results: Sequence[ItemProof]) -> None:
    rows = ([result.item, result.count, reason(result)] for result in results)
    output.print_table(["ITEM", "COUNT", "WHO"], rows)


def reason(result: ItemProof | Recommendation | Candidate) -> str:
    if isinstance(result, Recommendation) and result.popular:
        return f"popular, with {output.count(result.count, 'user')}"
    named = ", ".join(f"{p.user} ({p.action}, {output.when(p.time)})" for p in result.influencers)
    others = result.count - len(result.influencers)
    named = f"{named} and {others} more" if named and others else named
    if isinstance(result, Recommendation) and result.communities:
        return "; ".join(filter(None, [output.communities(result.communities), named]))
    return named


def _filters(
    graph: str | None,
    actions: list[str] | None,
    since: str | None,
    until: str | None,
    window: str | None,
    proof_limit: int | None,
) -> EventFilters:
    return EventFilters(
        graph=graph,
        actions=actions,
        since=parse_time(since) if since else None,
        until=parse_time(until) if until else None,
        window=window,
        proof_limit=proof_limit,
    )
