"""Everything that a query is given, besides its request."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, Protocol

from recservice.algorithms.communities.scoring import CommunitySpace
from recservice.algorithms.ranking.account_ranker import Ranking
from recservice.algorithms.walks.most_followed import (
    MostFollowed,
    most_followed_in,
    with_live_follows,
)
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.item_index import ItemIndexCache, ItemIndexedView
from recservice.graphs.realtime.view import GraphView
from recservice.graphs.snapshot.suggestions import SuggestionPartition
from recservice.kernels.compiler import INT64_MAX

DeadlineCheck = Callable[[], None]
"""A function that raises once the call's deadline has passed."""


def no_deadline() -> None:
    pass


class TooMuchWorkError(Exception):
    """The query would exceed its `max_events`. It can be run again with a higher one."""


class CountCache(Protocol):
    """Lets requests share a count that reads a whole graph, or all live follows."""

    def __call__[T](self, key: Hashable, size: int, count: Callable[[], T]) -> T:
        """The result of `count`, which reads `size` records, or of a recent count with this key."""


def _count_now[T](key: Hashable, size: int, count: Callable[[], T]) -> T:
    return count()


def _index_now(graph: GraphView) -> ItemIndexedView:
    return ItemIndexCache().view([graph])


class NamedGraph(NamedTuple):
    view: GraphView
    scope: Scope
    """The scope for its items, without a context."""


class Lookups(Protocol):
    """Finds the data that few requests need, so that the others do not pay for gathering it."""

    def graph_named(self, name: str) -> NamedGraph: ...

    def most_followed(self) -> MostFollowed:
        """The most followed accounts of the context in which the scope's accounts are followed."""


class QueryData(NamedTuple):
    """Immutable data of one moment. A node fills in what the algorithm's `Needs` ask for."""

    scope: Scope
    """The follows, blocks and erasures."""
    graph: GraphView = GraphView([], None, None, 0)
    now_ms: int = 0
    check_deadline: DeadlineCheck = no_deadline
    index_items: Callable[[GraphView], ItemIndexedView] = _index_now
    """Gives a graph with an index from items to users. A node keeps that index between queries."""
    cached_count: CountCache = _count_now
    lookups: Lookups | None = None
    """Without it, every graph's name stands for `graph`, and nothing is cached."""
    max_events: int = INT64_MAX
    """An algorithm that is `bounded` raises TooMuchWorkError rather than read more than this."""
    model_space: CommunitySpace | None = None
    ranking: Ranking | None = None
    precomputed: Mapping[int, SuggestionPartition] | None = None
    """The context's stored suggestions, by partition."""

    def graph_named(self, name: str) -> NamedGraph:
        return (
            self.lookups.graph_named(name) if self.lookups else NamedGraph(self.graph, self.scope)
        )

    def most_followed(self) -> MostFollowed:
        if self.lookups:
            return self.lookups.most_followed()
        context = self.scope.accounts or self.scope.context
        return with_live_follows(most_followed_in(context.built), context)

    @property
    def communities(self) -> CommunitySpace:
        assert self.model_space, "The algorithm's row must say that it needs a model."
        return self.model_space
