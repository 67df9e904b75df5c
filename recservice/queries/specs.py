"""The columns of the table of queries, and what follows from a row for one request."""

from collections.abc import Callable, Collection, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from recservice.errors import InvalidInputError
from recservice.queries.common.data import QueryData
from recservice.queries.common.validation import check_fields
from recservice.queries.common.variants import name_of
from recservice.v1.accounts_pb2 import SOURCE_PRECOMPUTED
from recservice.v1.answers_pb2 import Algorithm


class Needs(NamedTuple):
    """Which parts of `QueryData` a node fills in for an algorithm."""

    graph: bool = False
    """The real-time graph that the request names. A query that needs none is about accounts."""
    context: bool = False
    """The follows in the request's context. Without them, the user has no influencers."""
    model: bool = False
    """The model of communities that the request names."""
    derived: bool = False
    """The context's ranker and precomputed suggestions, if the snapshot has them."""


class Cost(Enum):
    """How long an algorithm takes. Admission limits each class separately."""

    POINT = auto()
    """About a millisecond."""
    WALK = auto()
    """Tens of milliseconds, and at worst seconds. It must call `check_deadline` as it goes."""


class Route(Enum):
    """Which node a proxy sends a request to."""

    BY_USER = auto()
    """A node that holds the user's partition, or any node if the request has no user."""
    WHOLE_GRAPH = auto()
    """A node that holds every partition."""
    WHOLE_GRAPH_OR_USER = auto()
    """A node that holds every partition. If none answers, the user's node has a stored answer."""


class AlgorithmSpec(NamedTuple):
    """One way to answer a query."""

    number: int
    """Its value in the enum `Algorithm`, or 0 if a request chooses it by naming no algorithm."""
    answer: Callable[[QueryData, Any], bytes]
    """From the data and the request to the serialized response, without its `basis`."""
    needs: Needs
    cost: Cost
    route: Route
    examples: Sequence[Mapping[str, Any]]
    """Fields of requests that reach all its kernels. A start runs them, to compile the kernels."""
    fields: Collection[str] = ()
    """Its own fields of the request. A field that only other algorithms list is refused."""
    check_parameters: Callable[[Any], object] | None = None
    """Checks a request's parameters without data, so that a wrong blend stops a start."""
    bounded: bool = False
    """Whether it keeps to `QueryData.max_events`. A server can then try it on its event loop."""
    chosen_by: str = ""
    """If the query has no field `algorithm`, a request chooses this one by setting this field."""


class QuerySpec:
    """A method of the service that a Batch can carry too. Its first algorithm is the default."""

    def __init__(
        self,
        method: str,
        request: Any,
        response: Any,
        algorithms: Sequence[AlgorithmSpec],
        blend_of: str | None = None,
    ) -> None:
        """`blend_of` is the `of` in the settings of this query's blends, if it has blends."""
        self.method, self.request, self.response = method, request, response
        self.algorithms, self.blend_of = algorithms, blend_of
        numbered = [each for each in algorithms if not each.chosen_by]
        self._by_number = {0: algorithms[0]} | {each.number: each for each in numbered}
        self._chosen_by_field = [each for each in algorithms if each.chosen_by]
        self._refusals = {each.answer: self._refusals_of(each) for each in algorithms}
        self._has_algorithm = "algorithm" in request.DESCRIPTOR.fields_by_name
        self._has_source = "source" in request.DESCRIPTOR.fields_by_name

    def _refusals_of(self, algorithm: AlgorithmSpec) -> dict[str, str]:
        """For each field that only other algorithms accept, the end of an error message."""
        refusals = {}
        for field in {field for each in self.algorithms for field in each.fields}:
            if field in algorithm.fields:
                continue
            if algorithm.chosen_by:
                refusals[field] = f"cannot be combined with {algorithm.chosen_by}"
            elif field in self.algorithms[0].fields:
                refusals[field] = f"does not go with the algorithm {name_of(algorithm.number)}"
            else:
                names = (name_of(each.number) for each in self.algorithms if field in each.fields)
                refusals[field] = f"needs the algorithm {' or '.join(names)}"
        return refusals

    def checked_algorithm(self, request: Any) -> AlgorithmSpec:
        """Raises InvalidInputError if the request breaks a limit, or does not fit its algorithm."""
        if self._has_algorithm and request.algorithm not in self._by_number:
            names = (Algorithm.Name(each.number) for each in self.algorithms if each.number)
            raise InvalidInputError(f"algorithm must be one of: {', '.join(names)}.")
        algorithm = self._algorithm_of(request)
        check_fields(request, self._refusals[algorithm.answer])
        return algorithm

    def is_blend(self, request: Any) -> bool:
        return self.blend_of is not None and bool(request.blend)

    def cost_of(self, request: Any) -> Cost:
        if self._is_precomputed(request):
            return Cost.POINT
        # Only a node's settings tell whether a blend has a walk among its sources.
        return Cost.WALK if self.is_blend(request) else self._algorithm_of(request).cost

    def route_of(self, request: Any) -> Route:
        if self._is_precomputed(request):
            return Route.BY_USER
        route = self._algorithm_of(request).route
        if route is Route.WHOLE_GRAPH_OR_USER and request.source:
            return Route.WHOLE_GRAPH  # The caller does not want a stored answer.
        return route

    def _is_precomputed(self, request: Any) -> bool:
        return self._has_source and request.source == SOURCE_PRECOMPUTED

    def _algorithm_of(self, request: Any) -> AlgorithmSpec:
        """An unknown algorithm counts as the default. The node that gets it will refuse it."""
        for algorithm in self._chosen_by_field:
            if getattr(request, algorithm.chosen_by):
                return algorithm
        number = request.algorithm if self._has_algorithm else 0
        return self._by_number.get(number, self.algorithms[0])
