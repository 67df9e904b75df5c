"""The record of the restrictions that are in use: the catalog, and the settings that hide more.

Release 0.1 knows none of them, and would serve the same data without them. So this entry has format
version 2, and that release refuses a coordinator that holds it. The entry is never removed.
"""

from collections.abc import Collection, Mapping

from recservice.cluster.coordinator import (
    RESTRICTIONS,
    Change,
    Coordinator,
    Entry,
    Folder,
    version_of,
)


def restrictions_in(entries: Mapping[str, Entry]) -> frozenset[str] | None:
    """The names that are recorded in the entries of Folder.CLUSTER. None if none has ever been."""
    entry = entries.get(RESTRICTIONS)
    return frozenset(entry.value["in_use"]) if entry else None


def record_restrictions(
    coordinator: Coordinator, used: Collection[str], given_up: Collection[str] = ()
) -> bool:
    """Add some names to the record, and remove others. Returns whether that changed anything."""
    while True:
        entries = coordinator.read(Folder.CLUSTER, [RESTRICTIONS])
        before = restrictions_in(entries) or frozenset()
        after = before.union(used).difference(given_up)
        if after == before:
            return False
        version = version_of(entries.get(RESTRICTIONS))
        if coordinator.commit(
            Change(Folder.CLUSTER, RESTRICTIONS, {"in_use": sorted(after)}, version)
        ):
            return True
