"""Joining the snapshot, the live follows, the erasures and the catalog into what queries see."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from recservice.errors import InvalidInputError, RecServiceError
from recservice.graphs.catalog.catalog import Catalog
from recservice.graphs.network.exclusions import Exclusion, index_by_account
from recservice.graphs.network.scope import Network
from recservice.graphs.network.user_follows import LiveContext
from recservice.graphs.realtime.edges import Edges
from recservice.graphs.realtime.segment import Positions
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.manifest import Manifest
from recservice.graphs.snapshot.snapshot import Snapshot
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.compiler import INT64_MIN
from recservice.limits import ACCOUNTS, ITEMS
from recservice.node.ingest.catalog import CatalogIngester
from recservice.node.ingest.catalog_parts import AccountIngester, ItemIngester
from recservice.node.ingest.erasures import ErasureIngester
from recservice.node.ingest.follows import (
    NOT_NEEDED,
    ContextNeeds,
    FollowCallbacks,
    FollowIngester,
    FollowsSince,
)
from recservice.node.ingest.ingester import IngestResources
from recservice.node.ingest.replaying import ReplayingIngester
from recservice.node.ingest.tally import TALLY_FILE, FollowTally
from recservice.settings.schema import Settings
from recservice.settings.streams import FOLLOWS
from recservice.times import timestamp
from recservice.v1.status_pb2 import FollowsStatus

FollowsByContext = Mapping[str, FollowsSince]
"""The live follows of each context at one moment, by the context's name."""


class LiveNetwork:
    """Owns all ingesters but those of graphs, and replaces `current` when any input changes.

    Each `Network` is immutable, so a query takes `current` once and needs no lock. Any thread may
    call this class.
    """

    def __init__(
        self, settings: Settings, store: SnapshotStore, resources: IngestResources
    ) -> None:
        self._settings, self._store, self._resources = settings, store, resources
        self._lock = threading.RLock()
        self._snapshot: Snapshot | None = None
        self._built: Mapping[str, Context] = {}
        self._pending: Manifest | None = None
        """The version that was passed to `prepare`, until it is served."""
        self._ingesters: Mapping[str, FollowIngester] = {}
        self._is_started = False
        self.erasures = ErasureIngester(
            settings.erasure_stream(), settings.data, resources, self._refresh
        )
        self.items = ItemIngester(ITEMS, settings, resources, self._refresh)
        self.accounts = AccountIngester(ACCOUNTS, settings, resources, self._refresh)
        self.catalog: Mapping[str, CatalogIngester[Any]] = {
            ITEMS: self.items,
            ACCOUNTS: self.accounts,
        }
        self._by_account: Mapping[str, tuple[str, Edges]] = {}
        """For each context that applies both ways: its build's folder, and that build's index."""
        self.contexts: Mapping[str, FollowIngester] = {}
        """The ingesters of the served contexts. `_ingesters` also has past and pending ones."""
        self._live_follows: FollowsByContext = {}
        self.current: Network | None = None
        """None until there is a snapshot, and all that is laid over it has been read."""

    @property
    def ingesters(self) -> list[ReplayingIngester]:
        return [*self.contexts.values(), self.erasures, *self.catalog.values()]

    def start(self) -> None:
        """Start the ingesters. Call it once the kernels are compiled."""
        with self._lock:
            self._is_started = True
            for ingester in (self.erasures, *self.catalog.values(), *self._ingesters.values()):
                ingester.start()

    def close(self) -> None:
        for ingester in (self.erasures, *self.catalog.values(), *self._ingesters.values()):
            ingester.close()

    def prepare(self, manifest: Manifest) -> bool:
        """Whether this version can be swapped in now. If not, its live follows are being read.

        While there is no network, there is nothing to lose by a swap, so any version can be. It
        raises InvalidInputError if serving the version would lift blocks.
        """
        check_blocks_are_kept(self._settings, self._store, manifest)
        with self._lock:
            self._pending = manifest
            are_ready = self._update_ingesters()
            if self.current:
                self._check_has_follows(manifest)
            return are_ready or self.current is None

    def _check_has_follows(self, manifest: Manifest) -> None:
        """Raise InvalidInputError if the log has lost follows that this version would need."""
        for name, needs in self._needs_of(manifest).items():
            until_ms, message = self._ingesters[name].latest_loss or (None, "")
            if until_ms is not None and needs.as_of_ms <= until_ms:
                raise InvalidInputError(f"It needs records of the context {name}. {message}")

    def abandon(self, version: int) -> None:
        """Stop keeping the follows that this version needs, if it is the pending one."""
        with self._lock:
            if self._pending and self._pending.version == version:
                self._pending = None
                self._update_ingesters()

    def serve(self, snapshot: Snapshot | None) -> None:
        """Switch to this snapshot. With None, there is no network to answer from."""
        built = self._contexts_of(snapshot)
        by_account = self._index_both_ways(snapshot.manifest, built) if snapshot else {}
        with self._lock:
            self._snapshot, self._built, self._by_account = snapshot, built, by_account
            if snapshot and snapshot.manifest == self._pending:
                self._pending = None
            self._update_ingesters()
            self.contexts = {name: self._ingesters[name] for name in self._built}
            self._refresh()
        for name, graph in self._settings.graphs.items():
            self._resources.problems.report_if(
                snapshot is not None and graph.context not in (None, *self._built),
                f"graphs.{name}.context",
                f"There is no context {graph.context}, so no one is known to follow its accounts.",
            )

    def _contexts_of(self, snapshot: Snapshot | None) -> dict[str, Context]:
        """The snapshot's contexts, and an empty one for each that only the settings name."""
        if snapshot is None:
            return {}
        unbuilt = self._settings.contexts.keys() - snapshot.contexts.keys()
        empty = {n: Context.empty(snapshot.held, snapshot.manifest.partitions) for n in unbuilt}
        return snapshot.contexts | empty

    def _index_both_ways(
        self, manifest: Manifest, built: Mapping[str, Context]
    ) -> dict[str, tuple[str, Edges]]:
        """A build is indexed once, however many versions list it."""
        indexes = {}
        for name in self._settings.both_ways_contexts:
            component = manifest.component("context", name)
            folder, known = component.folder if component else "", self._by_account.get(name)
            indexes[name] = (
                known if known and known[0] == folder else (folder, index_by_account(built[name]))
            )
        return indexes

    def _needs_of(self, manifest: Manifest | None) -> dict[str, ContextNeeds]:
        return context_needs(self._settings, manifest) if manifest else {}

    def _update_ingesters(self) -> bool:
        """Ask each ingester for the follows that the served and the pending version both need.

        It adds the ingesters that are missing. Returns whether all have those follows already.
        """
        served = self._needs_of(self._snapshot.manifest if self._snapshot else None)
        pending, are_ready = self._needs_of(self._pending), True
        for name in {*served, *pending, *self._ingesters}:
            wanted = min(served.get(name, NOT_NEEDED), pending.get(name, NOT_NEEDED))
            if name in self._ingesters:
                are_ready &= self._ingesters[name].want(wanted) or wanted == NOT_NEEDED
            else:
                self._add_ingester(name, wanted)
                are_ready = False
        return are_ready

    def _add_ingester(self, name: str, wanted: ContextNeeds) -> None:
        callbacks = FollowCallbacks(self._refresh, self._oldest_as_of_ms)
        ingester = FollowIngester(name, self._settings, self._resources, callbacks)
        ingester.want(wanted)
        self._ingesters = {**self._ingesters, name: ingester}
        if self._is_started:
            ingester.start()

    def _oldest_as_of_ms(self, name: str) -> int:
        """A context's earliest `as_of_ms` in the store, or INT64_MIN if that is unknown."""
        try:
            versions = map(self._store.manifest, self._store.versions())
            found = (
                self._needs_of(manifest).get(name, NOT_NEEDED).as_of_ms for manifest in versions
            )
            return min(found, default=INT64_MIN)
        except RecServiceError, OSError:
            return INT64_MIN

    def _refresh(self) -> None:
        with self._lock:
            live_follows = {
                name: ingester.visible
                for name, ingester in self.contexts.items()
                if ingester.visible
            }
            self.current, self._live_follows = self._join(live_follows), live_follows

    def _join(self, live_follows: FollowsByContext) -> Network | None:
        """The network, or None if an input is missing or some follows do not reach back enough."""
        snapshot, erased = self._snapshot, self.erasures.erased
        items, accounts = self.items.visible, self.accounts.visible
        if snapshot is None or erased is None or items is None or accounts is None:
            return None
        contexts, exclusions = {}, []
        for name, needs in self._needs_of(snapshot.manifest).items():
            if name not in live_follows or live_follows[name].since_ms > needs.as_of_ms:
                return None
            context = LiveContext(self._built[name], live_follows[name].changes, needs.as_of_ms)
            if needs.excluding:
                exclusions.append(self._exclusion(name, context))
            else:
                contexts[name] = context
        catalog = Catalog(items, accounts, self._settings.catalog.unknown == "hide")
        return Network(snapshot, contexts, exclusions, erased, catalog)

    def _exclusion(self, name: str, context: LiveContext) -> Exclusion:
        exclusion = Exclusion(name, context, self._settings.context(name).applies_to)
        if name not in self._by_account:
            return exclusion
        context.changes.transposed  # noqa: B018  # It is built now, so that no query waits for it.
        return exclusion._replace(by_account=self._by_account[name][1])

    def follows_logged_before(self, topic: str, positions: Positions) -> FollowsByContext:
        """The live follows by which to judge the events that a graph has just read from `topic`.

        It first gives the ingesters a moment to apply the follows, erasures and records that were
        logged before those events. A context that reads the same topic is awaited up to
        `positions`.
        """
        for ingester in self.ingesters:
            ingester.catch_up_briefly(positions if ingester.topic == topic else None)
        return self._live_follows

    @property
    def refusals(self) -> list[str]:
        """Why the node does not answer, if it lacks records that would hide something."""
        return [] if self.current else [each.refusal for each in self.ingesters if each.refusal]

    def waiting_for(self) -> list[str]:
        if self.current:
            return []
        if refusals := self.refusals:
            return [f"missing records to be restored ({refusal})" for refusal in refusals]
        behind = [ingester.subject for ingester in self.ingesters if not ingester.caught_up]
        subjects = behind or ["live follows"] * (self._snapshot is not None)
        return [f"{subject} to be read from the log" for subject in subjects]

    def status(self) -> list[FollowsStatus]:
        with self._lock:
            ingesters, manifest = self.contexts, self._snapshot.manifest if self._snapshot else None
        statuses = []
        for name, needs in sorted(self._needs_of(manifest).items()):
            statuses.append(ingesters[name].status())
            statuses[-1].excluding = needs.excluding
            if needs.as_of_ms != INT64_MIN:
                statuses[-1].MergeFrom(FollowsStatus(as_of=timestamp(needs.as_of_ms)))
        return statuses


def context_needs(settings: Settings, manifest: Manifest) -> dict[str, ContextNeeds]:
    """The contexts of a version and of the settings. In one that is not built, any date counts."""
    needs = {
        name: ContextNeeds(INT64_MIN, excluding=context.excluding)
        for name, context in settings.contexts.items()
    }
    for built in manifest.contexts:
        excluding = built.excluding or settings.context(built.name).excluding
        needs[built.name] = ContextNeeds(built.as_of_ms, built.built_ms, excluding)
    return needs


def check_blocks_are_kept(settings: Settings, store: SnapshotStore, manifest: Manifest) -> None:
    """Raise InvalidInputError if a context that has been excluding would cease to be by mistake.

    It is no mistake if the settings say `excluding = false`, or if a build has taken the mark off.
    """
    needs = context_needs(settings, manifest)
    for name, context in settings.contexts.items():
        if not needs[name].excluding and (
            context.both_ways or "applies_to" in context.model_fields_set
        ):
            raise InvalidInputError(
                f"contexts.{name}: both_ways and applies_to are only for an excluding context. Set "
                "excluding = true there."
            )
    for file in sorted((settings.data / FOLLOWS.section).glob(f"*/{TALLY_FILE}")):
        name = file.parent.name
        if not FollowTally.load(file).excluding or (name in needs and needs[name].excluding):
            continue
        is_said = "excluding" in settings.context(name).model_fields_set
        if not (name in needs and (is_said or _has_had_mark_removed(store, manifest, name))):
            raise InvalidInputError(
                f"The context {name} has held blocks, but neither this version nor the settings "
                f"make it excluding. Pass the right --config or --snapshots. To lift those blocks, "
                f"delete {file}."
            )


def _has_had_mark_removed(store: SnapshotStore, manifest: Manifest, name: str) -> bool:
    """Whether this version has the context built, and an earlier version had it as excluding."""
    if not any(each.name == name for each in manifest.contexts):
        return False
    for version in store.versions():
        with suppress(RecServiceError):
            contexts = store.manifest(version).contexts if version < manifest.version else ()
            if any(each.excluding and each.name == name for each in contexts):
                return True
    return False
