"""Flags of the commands that walk."""

from typing import Annotated, Any, Literal

from typer import Option

from recservice.client.account_requests import WalkOptions


def _walk(default: str, help: str) -> Any:
    return Option(show_default=default, help=help, rich_help_panel="The walk")


Steps = Annotated[int | None, _walk("10,000", "How many steps.")]
ResetProbability = Annotated[float | None, _walk("0.3", "The chance of beginning again.")]
MinVisits = Annotated[int | None, _walk("1", "Leave out accounts with fewer visits.")]
MaxFollows = Annotated[int | None, _walk("5,000", "An account that follows more is a dead end.")]
Seed = Annotated[int | None, _walk("0", "The same seed gives the same answer.")]
Hubs = Annotated[int | None, _walk("500", "How many accounts lead to the results.")]
Walks = Annotated[int | None, _walk("10,000", "How many walks.")]
Length = Annotated[int | None, _walk("5", "How many steps each takes.")]
ContextShare = Annotated[float | None, _walk("0", "The share that starts at the influencers.")]
SettledOverlap = Annotated[
    float | None, _walk("never", "Stop once doubling the walks keeps this share of the results.")
]
WalkName = Literal[
    "salsa", "pagerank", "similar-to-followings", "common-neighbours", "closure", "ranker"
]


def walk(
    steps: int | None,
    reset_probability: float | None,
    min_visits: int | None,
    max_follows: int | None,
    seed: int | None,
) -> WalkOptions:
    return WalkOptions(
        steps=steps,
        reset_probability=reset_probability,
        min_visits=min_visits,
        max_follows=max_follows,
        seed=seed,
    )
