"""Flags that the query commands share."""

from typing import Annotated, Any, Literal

from typer import Argument, Option

from recservice.cli.flag_groups import FlagGroup
from recservice.cli.options import panel, weights_of
from recservice.limits import DEFAULT_CONTEXT, DEFAULT_MODEL

User = Annotated[str, Argument(help="The user who asks.")]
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


class RequestFlags(FlagGroup):
    """Flags that become keyword arguments of a client's method, under the same names."""

    def arguments(self) -> dict[str, Any]:
        """Includes those of nested groups. Override it for flags whose values need parsing."""
        arguments: dict[str, Any] = {}
        for name, value in vars(self).items():
            arguments |= value.arguments() if isinstance(value, RequestFlags) else {name: value}
        return arguments


_filter = panel("Filtering items by their records")


def _tags(flag: str, help: str) -> Any:
    return _filter(f"{help} Repeatable.", flag, metavar="TAG")


class FilterFlags(RequestFlags):
    """Which items may be results."""

    any_tags: Annotated[
        list[str] | None, _tags("--any-tag", "Only items with at least one of these tags.")
    ] = None
    all_tags: Annotated[
        list[str] | None, _tags("--all-tag", "Only items with all of these tags.")
    ] = None
    no_tags: Annotated[
        list[str] | None, _tags("--no-tag", "Only items with none of these tags.")
    ] = None
    max_age: Annotated[
        str | None, _filter("Only items created this recently, such as 2d.", metavar="SPAN")
    ] = None
    max_per_author: Annotated[
        int | None, _filter("At most this many items by one author in a page.", min=1)
    ] = None

    @property
    def is_given(self) -> bool:
        return any(vars(self).values())


def weighted(
    flag: str, ids: list[str] | None, weights: list[str] | None
) -> dict[str, float] | None:
    """Merges `ids`, which weigh 1, with `weights`, which are ID=WEIGHT. None if both are empty.

    The two kinds need separate flags because an id may itself contain "=".
    """
    return (dict.fromkeys(ids or [], 1.0) | weights_of(flag, weights)) or None
