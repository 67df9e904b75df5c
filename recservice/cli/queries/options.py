"""Flags of the commands that ask queries. Each has the name of its request's field."""

from typing import Annotated, Literal

from typer import Argument, Option

from recservice.cli.options import weights_of
from recservice.client.requests import EventFilters
from recservice.limits import DEFAULT_CONTEXT, DEFAULT_MODEL
from recservice.times import parse_time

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
InfluencerWeights = Annotated[
    list[str] | None,
    Option("--influencer-weight", metavar="ID=WEIGHT", help="As --influencer, with a weight."),
]
ProofLimit = Annotated[
    int | None, Option(min=0, show_default="3", help="How many to name for each result.")
]
Limit = Annotated[int | None, Option(min=0, show_default="20", help="How many results.")]
Exclude = Annotated[list[str] | None, Option(metavar="ID", help="Leave this one out. Repeatable.")]
IncludeSeen = Annotated[
    bool, Option("--include-seen", help="Keep items that the user has acted on.")
]
Context = Annotated[
    str | None,
    Option(metavar="NAME", show_default=DEFAULT_CONTEXT, help="Whose influencers count."),
]
Model = Annotated[
    str | None, Option(metavar="NAME", show_default=DEFAULT_MODEL, help="The model of communities.")
]
Measure = Annotated[
    Literal["cosine", "dot"] | None, Option(help="How communities' vectors are compared.")
]
Blend = Annotated[
    str | None, Option(metavar="NAME", help="A blend or an experiment of the server's settings.")
]
Cursor = Annotated[str | None, Option(help="The next_cursor of --json, for more.")]


def event_filters(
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


def weighted(
    flag: str, ids: list[str] | None, weights: list[str] | None
) -> dict[str, float] | None:
    """Ids of weight 1, and those of ID=WEIGHT. An id may hold "=", so each kind has its flag."""
    return (dict.fromkeys(ids or [], 1.0) | weights_of(flag, weights)) or None
