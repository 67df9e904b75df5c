"""The whole network at one moment, and the part of it that bears on one query. Both immutable."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from recservice.errors import InvalidInputError, NotFoundError
from recservice.graphs.network.erased import Erased
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.user_follows import NO_CONTEXT, LiveContext, LiveContextLayout
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.mapped import Snapshot
from recservice.kernels.memory import NO_BYTES, Bytes, StructArray, struct_readers


class ScopeLayout(NamedTuple):
    context: LiveContextLayout
    accounts: LiveContextLayout  # NO_CONTEXT, unless the items are accounts.
    excluding: Bytes
    erased_users: Bytes
    erased_items: Bytes


_, scope_at = struct_readers(ScopeLayout(NO_CONTEXT, NO_CONTEXT, *[NO_BYTES] * 3))


class Scope:
    def __init__(
        self,
        context: LiveContext,
        erased: Erased,
        excluding: Sequence[LiveContext] = (),
        accounts: LiveContext | None = None,
    ) -> None:
        """If the items are accounts, then `accounts` tells whom each user follows already."""
        self.context, self.erased, self.of_accounts = context, erased, accounts is not None
        self.erased_items = erased.among_items(self.of_accounts)
        rows = StructArray(each.layout for each in excluding)
        layout = ScopeLayout(
            context.layout,
            accounts.layout if accounts else NO_CONTEXT,
            rows.layout,
            erased.users.layout,
            self.erased_items.layout,
        )
        self._excluding, self._accounts, self._row = (
            excluding,
            accounts,
            StructArray([layout], rows),
        )
        self.layout = self._row.layout
        """For `visibility_of`."""

    def with_changes(self, changes: LiveFollows) -> "Scope":
        """With the influencers of another moment. All that hides something stays as it is."""
        if changes is self.context.changes:
            return self
        context = self.context._replace(changes=changes)
        return Scope(context, self.erased, self._excluding, self._accounts)


class Network:
    """A query takes it once, so its answer never mixes two versions of anything."""

    def __init__(
        self, snapshot: Snapshot, contexts: Mapping[str, LiveContext], erased: Erased
    ) -> None:
        self.snapshot, self.contexts, self.erased = snapshot, contexts, erased
        self._scopes: dict[tuple[str | None, str | None], Scope] = {}

    @property
    def including(self) -> list[str]:
        """The contexts that can give a query its influencers."""
        return sorted(name for name, context in self.contexts.items() if not context.excluding)

    def scope(self, context: str | None, accounts_of: str | None) -> Scope:
        """`accounts_of` is the context whose accounts are the graph's items, if any.

        Without a `context`, no one has influencers.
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
                f"Build it with --not-excluding{f', or use one of: {known}' * bool(known)}."
            )
        return self.contexts[name]
