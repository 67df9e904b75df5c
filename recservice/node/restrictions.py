"""Comparing a server's settings with the restrictions that its coordinator has recorded.

A start without the right settings file must not lift a restriction. So a setting that has hidden
something stays required, until some settings turn it off in so many words.
"""

from collections.abc import Collection

from recservice.settings.schema import Settings
from recservice.settings.streams import CATALOG

_HIDES_UNKNOWN = "catalog.unknown"


def restricting_settings(settings: Settings) -> tuple[set[str], set[str]]:
    """The keys of the restricting settings that are on, and of those that are written as off."""
    catalog = settings.catalog
    written = (
        {_HIDES_UNKNOWN: catalog.unknown == "hide"} if "unknown" in catalog.model_fields_set else {}
    )
    for name, context in settings.contexts.items():
        if "both_ways" in context.model_fields_set:
            written[f"contexts.{name}.both_ways"] = context.both_ways
    turned_on = {key for key, is_on in written.items() if is_on}
    return turned_on, written.keys() - turned_on


def forgotten_restriction(settings: Settings, recorded: Collection[str] | None) -> str:
    """A message if these settings do not mention a recorded restriction. Otherwise it is empty."""
    turned_on, turned_off = restricting_settings(settings)
    for key in sorted({*(recorded or ())} - turned_on - turned_off):
        if not key.startswith(f"{CATALOG.selector} "):
            on, off = ('"hide"', '"show"') if key == _HIDES_UNKNOWN else ("true", "false")
            return (
                f"This data has been served with {key} = {on}, which these settings lack, so more "
                f"would be shown. Pass the right --config. To lift it on purpose, set it to {off}."
            )
    return ""
