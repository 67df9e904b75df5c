"""Many queries in one call."""

from collections.abc import Iterable

from recservice.client.operations.steps import Call, Operation
from recservice.v1.queries_pb2 import BatchRequest, Query, QueryResult


def batch(queries: Iterable[Query]) -> Operation[list[QueryResult]]:
    """Returns a result or an error for each query, in the order of the queries.

    Build the queries with `recommend_query` and the other functions whose names end in `_query`.
    """
    response = yield Call("Batch", BatchRequest(queries=queries))
    return sorted(response.results, key=lambda result: result.index)
