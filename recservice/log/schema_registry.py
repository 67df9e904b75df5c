"""The schema registry that a team's producers write their schemas to."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class SchemaRegistry(NamedTuple):
    url: str
    settings: Mapping[str, Any]
