"""The sets of users and items that have been erased."""

from typing import NamedTuple, Self

from recservice.kernels.id_set import IdSet


class Erased(NamedTuple):
    users: IdSet
    items: IdSet

    @classmethod
    def nothing(cls) -> Self:
        return cls(IdSet(), IdSet())

    def among_items(self, of_accounts: bool) -> IdSet:
        """The set that applies to a graph's items: erased users if its items are accounts.

        Users and items have separate ids, so erasing user 7 must not hide post 7.
        """
        return self.users if of_accounts else self.items
