"""A node's lists of each context's most followed accounts, for the fallback of WhoToFollow."""

import threading
from functools import partial

from recservice.algorithms.walks.most_followed import (
    MostFollowed,
    most_followed_in,
    with_live_follows,
)
from recservice.graphs.network.scope import Network
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.queries.common.data import CountCache


class MostFollowedCache:
    """Any thread may call it. The first call for each build of a context reads all of that build.

    The list is not stored in the snapshot, so snapshots of every release have one.
    """

    def __init__(self, store: SnapshotStore, cached_count: CountCache) -> None:
        self._store, self._cached_count = store, cached_count
        self._built: dict[str, tuple[str, MostFollowed]] = {}
        """For each context's name, the folder of its build, and that build's list."""
        self._counting = threading.Lock()

    def get(self, network: Network, name: str) -> MostFollowed:
        context = network.context_or_nobody(name)
        component = network.snapshot.manifest.component("context", name)
        folder = component.folder if component else ""
        if self._built.get(name, (None,))[0] != folder:
            with self._counting:
                if self._built.get(name, (None,))[0] != folder:
                    is_at_hand = context.built.is_whole or not folder
                    built = context.built if is_at_hand else self._store.open_context(folder)
                    self._built[name] = folder, most_followed_in(built)
        _, listed = self._built[name]
        # Whether a live follow is a new one is written in its user's partition of the snapshot.
        if not context.changes.count or (folder and not context.built.is_whole):
            return listed
        count = partial(with_live_follows, listed, context)
        return self._cached_count(("followers", name, folder), context.changes.count, count)
