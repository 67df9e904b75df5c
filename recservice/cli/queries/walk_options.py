"""Flags of the commands that run random walks."""

from typing import Annotated, Any

from recservice.cli.options import panel
from recservice.cli.queries.options import RequestFlags


def _walk(default: str, help: str) -> Any:
    """`default` is only shown: an unset flag leaves the choice to the query."""
    return panel("The walk")(help, show_default=default)


Hubs = Annotated[int | None, _walk("500", "How many accounts lead to the results.")]
_ResetProbability = Annotated[float | None, _walk("0.3", "The chance of beginning again.")]
_Seed = Annotated[int | None, _walk("0", "The same seed gives the same answer.")]


class WalkFlags(RequestFlags):
    """The walk over follows that finds a circle of trust."""

    steps: Annotated[int | None, _walk("10,000", "How many steps.")] = None
    reset_probability: _ResetProbability = None
    min_visits: Annotated[int | None, _walk("1", "Leave out accounts with fewer visits.")] = None
    max_follows: Annotated[
        int | None, _walk("5,000", "An account that follows more is a dead end.")
    ] = None
    seed: _Seed = None


class SalsaFlags(RequestFlags):
    """The walks over events of `recommend --algorithm salsa`."""

    walks: Annotated[int | None, _walk("10,000", "How many walks.")] = None
    length: Annotated[int | None, _walk("5", "How many steps each takes.")] = None
    reset_probability: _ResetProbability = None
    context_share: Annotated[
        float | None, _walk("0", "The share that starts at the influencers.")
    ] = None
    settled_overlap: Annotated[
        float | None,
        _walk("never", "Stop once doubling the walks keeps this share of the results."),
    ] = None
    seed: _Seed = None
