"""The settings that say where a topic's own records keep the parts of an event or a follow."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, model_validator

from recservice.errors import InvalidInputError
from recservice.limits import MAX_ACTION_BYTES

EACH = "[]"
"""After a name in a path: the field is a list, and each element gives an item."""

_PATH = re.compile(r"[^.\[\]]+(\[\])?(\.[^.\[\]]+(\[\])?)*")


def text_of(value: object) -> str | None:
    """The text that a condition compares: `7` gives `"7"`, and `true` gives `"true"`.

    A value of any other type than string, integer or boolean gives None, and matches nothing.
    """
    if isinstance(value, str):
        return value
    return str(value).lower() if isinstance(value, int) else None


def alternatives(path: str | None) -> list[str]:
    """The parts of `a.b | c`. A mapping uses the first whose value is not null."""
    return [] if path is None else [part.strip() for part in path.split("|")]


def _check_item_path(path: str) -> str:
    if not all(_PATH.fullmatch(part) and part.count(EACH) < 2 for part in alternatives(path)):
        raise InvalidInputError(
            f"{path!r} is not a path. Write it like author.id, after.id | before.id or, "
            "with at most one list, tags[].name."
        )
    return path


def _check_path(path: str) -> str:
    if EACH in _check_item_path(path):
        raise InvalidInputError(f"{path!r} has a list, which only item, influencer and tags may.")
    return path


def _check_action(action: str) -> str:
    if not 0 < len(action.encode()) <= MAX_ACTION_BYTES:
        raise InvalidInputError(f"An action has 1 to {MAX_ACTION_BYTES} bytes.")
    return action


def _conditions(table: object, prefix: str = "") -> dict[str, Any]:
    """Flatten a table of conditions, since TOML reads an unquoted `source.table` as nested."""
    if not isinstance(table, dict):
        raise InvalidInputError('Write a table of paths and values, such as { op = "d" }.')
    flat: dict[str, Any] = {}
    for name, wanted in table.items():
        if isinstance(wanted, dict):
            flat.update(_conditions(wanted, f"{prefix}{name}."))
            continue
        texts = list(map(text_of, wanted if isinstance(wanted, list | tuple) else [wanted]))
        if not texts or None in texts:
            raise InvalidInputError(
                f"{prefix}{name} needs a string, an integer, true or false, or a list of them."
            )
        flat[prefix + name] = texts
    return flat


SinglePath = Annotated[str, AfterValidator(_check_path)]
ListPath = Annotated[str, AfterValidator(_check_item_path)]
_Action = Annotated[str, AfterValidator(_check_action)]
Conditions = Annotated[dict[SinglePath, tuple[str, ...]], BeforeValidator(_conditions)]


class BaseMapping(BaseModel):
    """The keys that every mapping has, whatever its records are read as.

    A record is read if all of `only_if` hold. For `skip_if` and `retract_if`, any one is enough.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    time: SinglePath | None = None
    sequence: SinglePath | None = None
    only_if: Conditions = {}
    skip_if: Conditions = {}
    retract_if: Conditions = {}
    retract_if_set: SinglePath | None = None
    retract_time: SinglePath | None = None
    descriptor_set: Path | None = None
    message: str | None = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.descriptor_set is None) != (self.message is None):
            raise InvalidInputError("To read protobuf, set both descriptor_set and message.")
        if self.retract_time and not (self.retract_if or self.retract_if_set):
            raise InvalidInputError("retract_time needs retract_if or retract_if_set.")
        return self

    def paths(self) -> list[str]:
        """Every path that the mapping reads, with each alternative listed separately."""
        retraction = *self.retract_if, self.retract_if_set, self.retract_time
        paths = self.time, self.sequence, *retraction, *self.only_if, *self.skip_if
        return [part for path in paths for part in alternatives(path)]


class FieldMapping(BaseMapping):
    """Where a team's records hold each part of an event or a follow. See docs/topics.md."""

    user: SinglePath
    item: ListPath | None = None
    influencer: ListPath | None = None
    action: _Action | None = None
    action_from: SinglePath | None = None
    rename_actions: dict[str, _Action] = {}
    weight: SinglePath | None = None

    @model_validator(mode="after")
    def _check_actions(self) -> Self:
        if self.rename_actions and not self.action_from:
            raise InvalidInputError("rename_actions needs action_from.")
        return self

    def check_for(self, follows: bool) -> None:
        """Raise InvalidInputError unless the mapping fits a context (if `follows`) or a graph."""
        kind, needed = ("context", "influencer") if follows else ("graph", "item")
        for key in ("item", "action", "action_from") if follows else ("influencer", "weight"):
            if getattr(self, key):
                raise InvalidInputError(f"The mapping of a {kind} has no {key}. Remove it.")
        if self.sequence and not follows:
            raise InvalidInputError(
                "The mapping of a graph has no sequence, since only follows are ordered by one. "
                "Remove it, and date each retraction by the time of the row that it retracts."
            )
        if not getattr(self, needed):
            raise InvalidInputError(f"The mapping of a {kind} needs {needed}, the path to its id.")

    def paths(self) -> list[str]:
        paths = self.user, self.item, self.influencer, self.action_from, self.weight
        return [part for path in paths for part in alternatives(path)] + super().paths()
