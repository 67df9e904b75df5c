"""`Network` is every context, erasure and record at one moment. `Scope` is what one query uses.

Both are immutable. An *excluding* context, such as blocks, lists the accounts that are hidden from
each user. Any other context is *including*, and lists each user's influencers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from recservice.errors import InvalidInputError, NotFoundError
from recservice.graphs.catalog.catalog import Catalog, no_catalog
from recservice.graphs.network.erased import Erased
from recservice.graphs.network.exclusions import Exclusion, Purpose
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.user_follows import NO_CONTEXT, LiveContext, LiveContextLayout
from recservice.graphs.realtime.view import GraphView
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.snapshot import Snapshot
from recservice.kernels.compiler import INT64_MIN
from recservice.kernels.id_set import IdSet
from recservice.kernels.memory import NO_BYTES, Bytes, StructArray, struct_readers
from recservice.limits import DEFAULT_CONTEXT


class ScopeLayout(NamedTuple):
    context: LiveContextLayout  # The context that gives users their influencers.
    accounts: LiveContextLayout  # Whom users follow, if the items are accounts; else NO_CONTEXT.
    follows: LiveContextLayout  # Who may see the items that are for followers, or NO_CONTEXT.
    exclusions: Bytes  # Those that apply, to be read with `exclusion_at`.
    erased_users: Bytes  # A hash table, as are the next two.
    erased_items: Bytes
    hidden_accounts: Bytes  # It is empty if there are none.
    item_records: Bytes  # The layout of a `RecordTable`, as is `account_records`.
    account_records: Bytes
    activity: Bytes  # The layout of the graph in which `active_since_ms` is judged.
    active_since_ms: int  # INT64_MIN if accounts need no event in order to be offered.
    hides_unknown: int  # 1 or 0.


_, scope_at = struct_readers(ScopeLayout._make([*[NO_CONTEXT] * 3, *[NO_BYTES] * 7, 0, 0]))


class RecentActivity(NamedTuple):
    """Only the accounts with a live event in this graph, from this time on, may be offered."""

    graph: GraphView
    since_ms: int


@dataclass(frozen=True, eq=False)
class Scope:
    """A query's context, with everything that can hide an account or an item from its user."""

    context: LiveContext
    erased: Erased
    exclusions: Sequence[Exclusion] = ()
    accounts: LiveContext | None = None
    """If the items are accounts, this says whom each user already follows."""
    catalog: Catalog = field(default_factory=no_catalog)
    follows: LiveContext | None = None
    """The context `follows`. Without it, only its author sees an item that is for followers."""
    purpose: Purpose = Purpose.ITEMS
    activity: RecentActivity | None = None
    layout: Bytes = field(init=False)
    """A `StructArray` layout with one `ScopeLayout`, to pass to `visibility_of`."""
    _struct: StructArray = field(init=False)

    @property
    def of_accounts(self) -> bool:
        return self.accounts is not None

    @property
    def erased_items(self) -> IdSet:
        return self.erased.among_items(self.of_accounts)

    @property
    def applying(self) -> list[Exclusion]:
        """The exclusions that apply to this scope's purpose, as kernels number them."""
        return [each for each in self.exclusions if self.purpose in each.applies_to]

    def __post_init__(self) -> None:
        exclusions, activity = StructArray(each.layout for each in self.applying), self.activity
        accounts = self.catalog.accounts
        layout = ScopeLayout(
            self.context.layout,
            self.accounts.layout if self.accounts else NO_CONTEXT,
            self.follows.layout if self.follows else NO_CONTEXT,
            exclusions.layout,
            self.erased.users.layout,
            self.erased_items.layout,
            accounts.hidden.layout if len(accounts.hidden) else NO_BYTES,
            self.catalog.items.layout,
            accounts.records.layout,
            activity.graph.since(activity.since_ms) if activity else NO_BYTES,
            activity.since_ms if activity else INT64_MIN,
            int(self.catalog.hides_unknown),
        )
        object.__setattr__(self, "_struct", StructArray([layout], exclusions))
        object.__setattr__(self, "layout", self._struct.layout)

    def with_changes(self, changes: LiveFollows) -> Scope:
        """A copy whose context has the live follows of another moment. The rest stays as it is."""
        if changes is self.context.changes:
            return self
        return replace(self, context=self.context._replace(changes=changes))

    def for_purpose(self, purpose: Purpose) -> Scope:
        return self if purpose is self.purpose else replace(self, purpose=purpose)


class ItemKind(NamedTuple):
    """What the items of a graph are."""

    accounts_of: str | None = None
    """If they are accounts, this is the context in which users follow them."""
    in_catalog: bool = True
    """Whether the item records describe them. This has no effect on accounts."""


class Network:
    """One version of the snapshot, with the live follows, erasures and catalog of one moment.

    A query takes its reference to the network once, so that an answer never mixes two versions.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        contexts: Mapping[str, LiveContext],
        exclusions: Sequence[Exclusion],
        erased: Erased,
        catalog: Catalog,
    ) -> None:
        """`contexts` has only the including contexts."""
        self.snapshot, self.contexts, self.exclusions = snapshot, contexts, exclusions
        self.erased, self.catalog = erased, catalog
        self._scopes: dict[tuple[str | None, ItemKind, bool], Scope] = {}

    def scope(self, context: str | None, items: ItemKind, to_notify: bool = False) -> Scope:
        """The scope for a query, which is cached. Without a `context`, no user has influencers."""
        key = context, items, to_notify
        if (scope := self._scopes.get(key)) is None:
            scope = self._scopes[key] = self._scope(*key)
        return scope

    def _scope(self, name: str | None, items: ItemKind, to_notify: bool) -> Scope:
        accounts, purpose = None, Purpose.ITEMS
        if items.accounts_of is not None:
            accounts, purpose = self.context_or_nobody(items.accounts_of), Purpose.ACCOUNTS
        has_records = items.in_catalog and accounts is None
        return Scope(
            self.context_or_nobody(None) if name is None else self._including(name),
            self.erased,
            self.exclusions,
            accounts,
            self.catalog if has_records else self.catalog.without_items(),
            self.contexts.get(DEFAULT_CONTEXT),
            Purpose.NOTIFICATIONS if to_notify else purpose,
        )

    def context_or_nobody(self, name: str | None) -> LiveContext:
        """The including context of this name, or else one in which no one follows anyone."""
        if name is not None and name in self.contexts:
            return self.contexts[name]
        built = Context.empty(self.snapshot.held, self.snapshot.manifest.partitions)
        return LiveContext(built, LiveFollows())

    def _including(self, name: str) -> LiveContext:
        if name in self.contexts:
            return self.contexts[name]
        known = ", ".join(sorted(self.contexts))
        if all(name != each.name for each in self.exclusions):
            raise NotFoundError(f"There is no context {name[:80]!r}. The snapshot has: {known}.")
        raise InvalidInputError(
            f"context: {name} is excluding, so its accounts are no one's influencers. "
            "Build it with --not-excluding, and leave `excluding` out of its settings"
            f"{f'; or use one of: {known}' * bool(known)}."
        )
