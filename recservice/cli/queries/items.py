"""`recservice recommend`, `proof` and `similar-items`."""

from typing import Annotated, Literal

from typer import Argument, Option

from recservice.cli import options, output, results
from recservice.cli.queries import options as query_options
from recservice.cli.queries import walk_options
from recservice.errors import InvalidInputError


def recommend(
    user: Annotated[
        str | None, Argument(help="The user who asks. Optional with --influencer or --fallback.")
    ] = None,
    limit: query_options.Limit = None,
    algorithm: Annotated[
        Literal["influencers", "salsa", "communities"] | None,
        Option(show_default="influencers", help="How to find them."),
    ] = None,
    model: query_options.Model = None,
    measure: query_options.Measure = None,
    blend: query_options.Blend = None,
    min_influencers: Annotated[
        int | None,
        Option(
            min=0,
            show_default="1; for communities, 0",
            help="Only items with at least this many influencers.",
        ),
    ] = None,
    action_weights: options.ActionWeights = None,
    half_life: Annotated[
        str | None, Option(metavar="SPAN", help="An event's worth halves in this time.")
    ] = None,
    exclude: query_options.Exclude = None,
    include_seen: query_options.IncludeSeen = False,
    fallback: Annotated[
        bool, Option("--fallback", help="Fill a short list with what is popular.")
    ] = False,
    out_of_network: Annotated[
        bool, Option("--out-of-network", help="Leave out what the user's influencers posted.")
    ] = False,
    post_actions: Annotated[
        list[str] | None,
        Option(
            "--post-action",
            metavar="NAME",
            show_default="post",
            help="What posting is. Repeatable.",
        ),
    ] = None,
    cursor: query_options.Cursor = None,
    context: query_options.Context = None,
    graph: options.Graph = None,
    actions: query_options.Actions = None,
    since: query_options.Since = None,
    until: query_options.Until = None,
    window: query_options.Window = None,
    max_influencers: query_options.MaxInfluencers = None,
    proof_limit: query_options.ProofLimit = None,
    influencers: query_options.Influencers = None,
    influencer_weights: query_options.InfluencerWeights = None,
    walks: walk_options.Walks = None,
    length: walk_options.Length = None,
    reset_probability: walk_options.ResetProbability = None,
    context_share: walk_options.ContextShare = None,
    settled_overlap: walk_options.SettledOverlap = None,
    seed: walk_options.Seed = None,
    timeout: options.Timeout = options.USUAL_TIMEOUT,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show the items that a user's influencers act on, or that walks or communities lead to."""
    given = query_options.weighted("--influencer-weight", influencers, influencer_weights)
    if user is None and not (given or fallback):
        raise InvalidInputError("Name a USER, or pass --influencer or --fallback.")
    with options.connect(server, timeout) as client:
        response = client.recommend(
            user,
            limit=limit,
            blend=blend,
            min_influencers=min_influencers,
            action_weights=options.weights_of("--action-weight", action_weights),
            half_life=half_life,
            exclude=exclude,
            include_seen=include_seen,
            fallback=fallback,
            out_of_network=out_of_network,
            post_actions=post_actions,
            cursor=cursor,
            context=context,
            max_influencers=max_influencers,
            influencers=given,
            algorithm=algorithm,
            model=model,
            measure=measure,
            walks=walks,
            length=length,
            reset_probability=reset_probability,
            context_share=context_share,
            settled_overlap=settled_overlap,
            seed=seed,
            **query_options.event_filters(graph, actions, since, until, window, proof_limit),
        )
    if as_json:
        output.print_json(response)
    elif response.results:
        results.print_recommendations(response.results)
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
        results.print_blended(response.blended)


def proof(
    user: Annotated[str, Argument(help="The user who asks. With --influencer, it may be ''.")],
    items: Annotated[list[str], Argument(help="The items to find proof for.")],
    context: query_options.Context = None,
    graph: options.Graph = None,
    actions: query_options.Actions = None,
    since: query_options.Since = None,
    until: query_options.Until = None,
    window: query_options.Window = None,
    max_influencers: query_options.MaxInfluencers = None,
    proof_limit: query_options.ProofLimit = None,
    influencers: query_options.Influencers = None,
    influencer_weights: query_options.InfluencerWeights = None,
    timeout: options.Timeout = options.USUAL_TIMEOUT,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show which of a user's influencers acted on some items."""
    given = query_options.weighted("--influencer-weight", influencers, influencer_weights)
    with options.connect(server, timeout) as client:
        response = client.social_proof(
            user,
            items,
            context=context,
            max_influencers=max_influencers,
            influencers=given,
            **query_options.event_filters(graph, actions, since, until, window, proof_limit),
        )
    if as_json:
        output.print_json(response)
    else:
        results.print_proofs(response.results)


def similar_items(
    item: Annotated[
        str | None, Argument(help="The item to compare others with. Not with --account.")
    ] = None,
    limit: query_options.Limit = None,
    algorithm: Annotated[
        Literal["shared-users", "communities"] | None,
        Option(show_default="shared-users", help="How to compare."),
    ] = None,
    account: Annotated[
        str | None,
        Option(metavar="ID", help="For communities: compare with this account's influence."),
    ] = None,
    item_graph: Annotated[
        str | None, Option(metavar="NAME", help="For communities: the graph that ITEM is in.")
    ] = None,
    model: query_options.Model = None,
    measure: Annotated[
        Literal["cosine", "jaccard", "dot"] | None, Option(show_default="cosine", help="The score.")
    ] = None,
    min_users: Annotated[
        int | None,
        Option(min=0, show_default="1", help="Only items that share at least this many users."),
    ] = None,
    max_users: Annotated[
        int | None, Option(show_default="5,000", help="Sample the item's users beyond this.")
    ] = None,
    user: Annotated[
        str | None, Option(metavar="ID", help="Heed this user's blocks, and what they have seen.")
    ] = None,
    exclude: query_options.Exclude = None,
    include_seen: query_options.IncludeSeen = False,
    cursor: query_options.Cursor = None,
    graph: options.Graph = None,
    actions: query_options.Actions = None,
    since: query_options.Since = None,
    until: query_options.Until = None,
    window: query_options.Window = None,
    proof_limit: query_options.ProofLimit = None,
    seed: Annotated[int | None, Option(show_default="0", help="For the sample.")] = None,
    timeout: options.Timeout = options.USUAL_TIMEOUT,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show the items that have much the same users, or communities, as an item has."""
    if item is None and account is None:
        raise InvalidInputError("Name an ITEM, or pass --account.")
    with options.connect(server, timeout) as client:
        response = client.similar_items(
            item,
            limit=limit,
            measure=measure,
            algorithm=algorithm,
            account=account,
            item_graph=item_graph,
            model=model,
            min_users=min_users,
            max_users=max_users,
            user=user,
            exclude=exclude,
            include_seen=include_seen,
            cursor=cursor,
            seed=seed,
            **query_options.event_filters(graph, actions, since, until, window, proof_limit),
        )
    if as_json:
        output.print_json(response)
    elif response.results:
        results.print_recommendations(response.results)
    elif algorithm == "communities":
        print(
            f"Nothing like {item or account!r}: it has no communities, or those have no other item."
        )
    else:
        print(f"Nothing like {item!r}: it has no matching events, or its users have no others.")
    if response.truncated and not as_json:
        print("This rests on a sample, or a bound cut it short.")
