"""The whole catalog at one moment, as queries get it. Immutable."""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

from recservice.graphs.catalog.records import HIDDEN, CatalogRecords
from recservice.graphs.catalog.table import RecordTable
from recservice.kernels.hash_table import hashes_of
from recservice.kernels.id_set import IdSet


class Accounts(NamedTuple):
    """The accounts' records, and the set of the hidden accounts.

    A query asks whether each influencer is hidden. That set is small even where every account has
    a record, so it stays in the processor's caches.
    """

    records: RecordTable
    hidden: IdSet

    @classmethod
    def of(cls, records: RecordTable) -> Self:
        hashes, _, flags = records.listed()
        return cls(records, IdSet(hashes[flags & HIDDEN != 0]))

    def with_records(self, batch: CatalogRecords) -> Self:
        records = self.records.with_records(batch)
        if records is self.records:
            return self
        hashes, is_hidden = hashes_of(batch.ids), records.flags_of(batch.ids) & HIDDEN != 0
        hidden = self.hidden.with_hashes(hashes[is_hidden]).without_hashes(hashes[~is_hidden])
        return type(self)(records, hidden)


class Catalog(NamedTuple):
    items: RecordTable
    accounts: Accounts
    is_set_to_hide: bool = False
    """Whether the settings hide the items that have no record."""
    describes_items: bool = True

    @property
    def hides_unknown(self) -> bool:
        """A dropped record may have hidden its item, so a drop hides unknown items for good."""
        return self.is_set_to_hide or self.items.has_dropped

    def without_items(self) -> Catalog:
        """The catalog for a graph whose items are not those that the item records describe."""
        return no_catalog()._replace(accounts=self.accounts, describes_items=False)


@cache
def no_catalog() -> Catalog:
    return Catalog(RecordTable(), Accounts(RecordTable(), IdSet(np.zeros(0, np.int64))))
