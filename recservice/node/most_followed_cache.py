"""A node's lists of each context's most followed accounts, for the fallback of WhoToFollow."""

import threading
from functools import partial
from weakref import WeakKeyDictionary

from recservice.algorithms.walks.most_followed import (
    MostFollowed,
    most_followed_in,
    with_live_follows,
)
from recservice.graphs.network.scope import Network
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.queries.common.data import CountCache


class MostFollowedCache:
    """Any thread may call it. The first call for each build of a context reads all of that build.

    The list is not stored in the snapshot, so snapshots of every release have one.
    """

    def __init__(self, store: SnapshotStore, cached_count: CountCache) -> None:
        self._store, self._cached_count = store, cached_count
        self._listed: dict[str, tuple[str, MostFollowed]] = {}
        """For each context's name, the folder of its build, and that build's list."""
        self._whole = WeakKeyDictionary[Context, Context]()
        """All partitions of each build that the node holds only in part, while it holds that."""
        self._lock = threading.Lock()

    def get(self, network: Network, name: str) -> MostFollowed:
        context = network.context_or_nobody(name)
        component = network.snapshot.manifest.component("context", name)
        folder = component.folder if component else ""
        with self._lock:
            # Whether a live follow is a new one is written in its user's partition of the snapshot.
            if folder and not context.built.is_whole:
                if context.built not in self._whole:
                    self._whole[context.built] = self._store.open_context(folder)
                context = context._replace(built=self._whole[context.built])
            if self._listed.get(name, (None,))[0] != folder:
                self._listed[name] = folder, most_followed_in(context.built)
            _, listed = self._listed[name]
        if not context.changes.count:
            return listed
        count = partial(with_live_follows, listed, context)
        return self._cached_count(("followers", name, folder), context.changes.count, count)
