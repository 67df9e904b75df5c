"""`Network` is every context and erasure at one moment. `Scope` is the part that one query uses.

Both are immutable. An *excluding* context, such as blocks, lists the accounts that are hidden from
each user. Any other context is *including*, and lists each user's influencers.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from recservice.errors import InvalidInputError, NotFoundError
from recservice.graphs.network.erased import Erased
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.user_follows import NO_CONTEXT, LiveContext, LiveContextLayout
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.snapshot import Snapshot
from recservice.kernels.memory import NO_BYTES, Bytes, StructArray, struct_readers


class ScopeLayout(NamedTuple):
    context: LiveContextLayout  # The context that gives users their influencers.
    accounts: LiveContextLayout  # Whom users follow, if the items are accounts; else NO_CONTEXT.
    excluding: Bytes  # The excluding contexts, to be read with `live_context_at`.
    erased_users: Bytes  # A hash table, as is `erased_items`.
    erased_items: Bytes


_, scope_at = struct_readers(ScopeLayout(NO_CONTEXT, NO_CONTEXT, *[NO_BYTES] * 3))


class Scope:
    """A query's context, with everything that can hide an account or an item from its user."""

    def __init__(
        self,
        context: LiveContext,
        erased: Erased,
        excluding: Sequence[LiveContext] = (),
        accounts: LiveContext | None = None,
    ) -> None:
        """Pass `accounts` if the items are accounts. It says whom each user already follows."""
        self.context, self.erased, self.of_accounts = context, erased, accounts is not None
        self.erased_items = erased.among_items(self.of_accounts)
        excluding_structs = StructArray(each.layout for each in excluding)
        layout = ScopeLayout(
            context.layout,
            accounts.layout if accounts else NO_CONTEXT,
            excluding_structs.layout,
            erased.users.layout,
            self.erased_items.layout,
        )
        self._excluding, self._accounts = excluding, accounts
        self._struct = StructArray([layout], excluding_structs)
        self.layout = self._struct.layout
        """A `StructArray` layout with one `ScopeLayout`, to pass to `visibility_of`."""

    def with_changes(self, changes: LiveFollows) -> "Scope":
        """A copy whose context has the live follows of another moment.

        The excluding contexts, the erasures and `accounts` stay as they are.
        """
        if changes is self.context.changes:
            return self
        context = self.context._replace(changes=changes)
        return Scope(context, self.erased, self._excluding, self._accounts)


class Network:
    """One version of the snapshot, with the live follows and erasures of one moment.

    A query takes its reference to the network once, so that an answer never mixes two versions.
    """

    def __init__(
        self, snapshot: Snapshot, contexts: Mapping[str, LiveContext], erased: Erased
    ) -> None:
        self.snapshot, self.contexts, self.erased = snapshot, contexts, erased
        self._scopes: dict[tuple[str | None, str | None], Scope] = {}

    @property
    def including(self) -> list[str]:
        """The names of the contexts that can give a query its influencers."""
        return sorted(name for name, context in self.contexts.items() if not context.excluding)

    def scope(self, context: str | None, accounts_of: str | None) -> Scope:
        """The scope for a query, which is cached. Without a `context`, no user has influencers.

        If the items of the queried graph are accounts, `accounts_of` names their context.
        """
        key = context, accounts_of
        if key not in self._scopes:
            self._scopes[key] = self._scope(*key)
        return self._scopes[key]

    def _scope(self, name: str | None, accounts_of: str | None) -> Scope:
        built = Context.empty(self.snapshot.held, self.snapshot.manifest.partitions)
        nobody = LiveContext(built, LiveFollows())
        accounts = None if accounts_of is None else self.contexts.get(accounts_of, nobody)
        excluding = [context for context in self.contexts.values() if context.excluding]
        context = nobody if name is None else self._including(name)
        return Scope(context, self.erased, excluding, accounts)

    def _including(self, name: str) -> LiveContext:
        known = ", ".join(self.including)
        if name not in self.contexts:
            raise NotFoundError(f"There is no context {name[:80]!r}. The snapshot has: {known}.")
        if self.contexts[name].excluding:
            raise InvalidInputError(
                f"context: {name} is excluding, so its accounts are no one's influencers. "
                "Build it with --not-excluding, and leave `excluding` out of its settings"
                f"{f'; or use one of: {known}' * bool(known)}."
            )
        return self.contexts[name]
