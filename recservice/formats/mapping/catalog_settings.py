"""The settings that say where a topic's own records keep the parts of an item or an account."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from recservice.errors import InvalidInputError
from recservice.formats.mapping.settings import (
    BaseMapping,
    Conditions,
    ListPath,
    SinglePath,
    alternatives,
)
from recservice.limits import ACCOUNTS


def _by_prefix(tags: object) -> object:
    """`tags` may be one path, a list of paths, or a table from prefixes to either of those."""
    table = tags if isinstance(tags, dict) else {"": tags}
    return {prefix: [paths] if isinstance(paths, str) else paths for prefix, paths in table.items()}


class CatalogMapping(BaseMapping):
    """Where a team's records hold each part of an item or an account. See docs/topics.md.

    For `hidden_if` and `unlisted_if`, any one condition is enough.
    """

    id: SinglePath
    author: SinglePath | None = None
    created: SinglePath | None = None
    tags: Annotated[dict[str, list[ListPath]], BeforeValidator(_by_prefix)] = Field(
        default_factory=dict
    )
    audience: SinglePath | None = None
    rename_audiences: dict[str, Literal["everyone", "followers", "hidden"]] = Field(
        default_factory=dict
    )
    hidden: SinglePath | None = None
    hidden_if: Conditions = Field(default_factory=dict)
    unlisted: SinglePath | None = None
    unlisted_if: Conditions = Field(default_factory=dict)

    def check_for(self, part: str) -> None:
        """Raise InvalidInputError unless the mapping fits this part of the catalog."""
        of_items, of_accounts = (
            ("author", "created", "tags", "audience"),
            ("unlisted", "unlisted_if"),
        )
        for key in of_items if part == ACCOUNTS else of_accounts:
            if getattr(self, key):
                raise InvalidInputError(f"The mapping of {part} has no {key}. Remove it.")
        if self.rename_audiences and not self.audience:
            raise InvalidInputError("rename_audiences needs audience.")
        if self.audience and not self.author:
            raise InvalidInputError("audience needs author, whose followers it is about.")

    def hiding_paths(self) -> list[str]:
        """The paths that can hide or unlist a row, but do nothing if they lead nowhere."""
        flags = filter(None, (self.hidden, self.unlisted, self.retract_if_set))
        return [*flags, *self.hidden_if, *self.unlisted_if, *self.retract_if, *self.skip_if]

    def paths(self) -> list[str]:
        tags = (path for paths in self.tags.values() for path in paths)
        own = self.id, self.author, self.created, *tags, self.audience, self.hidden, self.unlisted
        paths = *own, *self.hidden_if, *self.unlisted_if
        return [part for path in paths for part in alternatives(path)] + super().paths()
