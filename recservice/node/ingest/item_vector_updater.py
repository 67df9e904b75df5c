"""Keeping each graph's item vectors up to date, under every model of communities that is in use."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from recservice.algorithms.communities.item_vector_index import ItemVectors
from recservice.algorithms.communities.item_vectors import Activity, ItemVectorParameters
from recservice.errors import DeadlineError, InvalidInputError, UnavailableError
from recservice.graphs.network.erased import Erased
from recservice.graphs.realtime.item_index import ItemIndexCache
from recservice.graphs.snapshot.community_model import Model
from recservice.kernels.compiler import I64
from recservice.kernels.id_set import IdSet
from recservice.node.ingest.events import GraphIngester
from recservice.node.ingest.live_network import LiveNetwork
from recservice.node.workers import Workers
from recservice.settings.schema import Settings

_PAUSE_S = 0.1
# After an update, the thread rests this many times as long, which leaves the cores to queries.
_REST_FACTOR = 3
_MAX_REST_S = 1


class VectorsWithFreshness(NamedTuple):
    """A graph's item vectors, which include every event that was logged before `fresh_ms`."""

    vectors: ItemVectors
    fresh_ms: int | None


@dataclass
class _Build:
    """The first computation of a graph's vectors under a model, which has a thread of its own.

    That thread sets `vectors`. Meanwhile `keys` collects the items that get new events.
    """

    vectors: ItemVectors | None = None
    keys: list[I64] = field(default_factory=list)

    def run(self, parameters: ItemVectorParameters, activity: Activity) -> None:
        self.vectors = ItemVectors.of(parameters, activity)


class ItemVectorUpdater:
    """One thread calls `run`, which recomputes the vectors of the items that had new events.

    Any thread may call the other methods. The vectors are stored under a weak reference to their
    model. So a query that began before a snapshot swap still finds them, and they are freed with
    the model.
    """

    def __init__(
        self,
        settings: Settings,
        graphs: Mapping[str, GraphIngester],
        live_network: LiveNetwork,
        workers: Workers,
    ) -> None:
        self._settings, self._live_network = settings.graphs, live_network
        self._item_indexes = ItemIndexCache()
        self._graphs = {
            n: ingester for n, ingester in graphs.items() if settings.graphs[n].item_vectors
        }
        self._vectors: WeakKeyDictionary[Model, dict[str, VectorsWithFreshness]] = (
            WeakKeyDictionary()
        )
        self._builds: WeakKeyDictionary[Model, dict[str, _Build]] = WeakKeyDictionary()
        self._workers, self._is_compiled = workers, False
        self._updates_requested = self._updates_done = 0
        self._union: tuple[tuple[Erased, IdSet], Erased] | None = None
        self._changed = threading.Condition()

    def prepare(self, models: Iterable[Model]) -> bool:
        """Whether these models have all their vectors. If not, `run` will compute them."""
        with self._changed:
            counts = [len(self._vectors.setdefault(model, {})) for model in models]
        return all(self._is_compiled and count == len(self._graphs) for count in counts)

    def keeps(self, graph: str) -> bool:
        """Whether the settings turn item vectors on for this graph."""
        return graph in self._graphs

    def get(self, model: Model, graph: str) -> VectorsWithFreshness:
        if not self.keeps(graph):
            raise InvalidInputError(f"The settings turn item_vectors off for the graph {graph}.")
        if (found := self._vectors.get(model, {}).get(graph)) is None:
            raise UnavailableError(f"The item vectors of graph {graph} are being computed.")
        return found

    def size_bytes(self, graph: str) -> int:
        """The memory of a graph's vectors under all models, counting their shared activity once."""
        with self._changed:
            found = [
                by_graph[graph].vectors for by_graph in self._vectors.values() if graph in by_graph
            ]
        return sum(each.size_bytes for each in found) + (
            found[0].activity.size_bytes if found else 0
        )

    def wait_for_update(self, timeout_s: float) -> None:
        """Block until the vectors reflect all that the graphs and the erasures have now."""
        with self._changed:
            if not (self._is_compiled and self._vectors):
                return
            self._updates_requested = wanted = self._updates_requested + 1
            self._changed.notify_all()
            if not self._changed.wait_for(lambda: self._updates_done >= wanted, timeout_s):
                raise DeadlineError("the item vectors are behind.")

    def run(self, compile_kernels: Callable[[], None]) -> None:
        """Call it once the ingesters have caught up. Nothing compiles until a model comes."""
        while not self._workers.stopping.is_set():
            if self._vectors and not self._is_compiled:
                compile_kernels()
                self._is_compiled = True
            requested, started = self._updates_requested, time.monotonic()
            for ingester in self._graphs.values() if self._is_compiled else ():
                if erased := self._erased_or_hidden():
                    self._update_graph(ingester, erased)
            rest_s = _PAUSE_S + min(_REST_FACTOR * (time.monotonic() - started), _MAX_REST_S)
            with self._changed:
                self._updates_done = requested
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._updates_requested > self._updates_done, rest_s)

    def _erased_or_hidden(self) -> Erased | None:
        """Hidden accounts count as erased. The union is kept until either set changes."""
        erased, accounts = self._live_network.erasures.erased, self._live_network.accounts.visible
        if erased is None or accounts is None:
            return None
        if self._union is None or self._union[0] != (erased, accounts.hidden):
            union = erased._replace(users=erased.users.union(accounts.hidden))
            self._union = (erased, accounts.hidden), union
        return self._union[1]

    def _update_graph(self, ingester: GraphIngester, erased: Erased) -> None:
        with self._changed:
            models = list(self._vectors.items())
        # The view is taken last, so that it has every event that `fresh_ms` and `keys` stand for.
        fresh_ms = ingester.freshness.as_of_ms
        keys = ingester.take_changed_items()
        view = ingester.graph.view
        if not models:
            return
        erased_items = erased.among_items(ingester.items.accounts_of is not None)
        activity = Activity(view, self._item_indexes.view([view]), erased.users, erased_items)
        for model, by_graph in models:
            if ingester.name in by_graph:
                by_graph[ingester.name] = VectorsWithFreshness(
                    by_graph[ingester.name].vectors.updated(activity, keys), fresh_ms
                )
            elif built := self._poll_build(model, ingester.name, activity, keys):
                by_graph[ingester.name] = VectorsWithFreshness(built, fresh_ms)

    def _poll_build(
        self, model: Model, graph: str, activity: Activity, keys: I64
    ) -> ItemVectors | None:
        """Start or check on the first computation of a graph's vectors. None until it has ended.

        It takes seconds for a whole window. So it runs in another thread, while this one goes on
        updating the vectors of the models that are being served.
        """
        builds = self._builds.setdefault(model, {})
        if graph not in builds:
            half_life_ms = self._settings[graph].half_life / timedelta(milliseconds=1)
            parameters = ItemVectorParameters(model.interests, model.count, half_life_ms)
            builds[graph] = _Build()
            run = partial(builds[graph].run, parameters, activity)
            self._workers.start(f"item vectors of {graph}", run, abandon=True).join(_PAUSE_S)
        build = builds[graph]
        build.keys.append(keys)
        if build.vectors is None:
            return None
        del builds[graph]
        return build.vectors.updated(activity, np.concatenate(build.keys))
