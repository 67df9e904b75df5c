"""What the results of the algorithm `communities` have in common, for items and for accounts."""

from typing import Any

from recservice.algorithms.communities.nearest import Nearest
from recservice.algorithms.communities.scoring import QueryVector
from recservice.graphs.snapshot.community_model import Model
from recservice.kernels.vectors import Vectors
from recservice.queries.common.request_fields import measure_of
from recservice.v1.answers_pb2 import MEASURE_COSINE, MEASURE_DOT


def query_vector(vector: Vectors, model: Model, request: Any, default_measure: int) -> QueryVector:
    """The vector that candidates are compared with, by the request's `measure`."""
    measure = measure_of(request, default_measure, (MEASURE_COSINE, MEASURE_DOT))
    return QueryVector.of(vector, model, by_cosine=measure == MEASURE_COSINE)


def with_scores(response: Any, nearest: Nearest, limit: int) -> bytes:
    """Serialize a response that has a result for each of `nearest`, with scores and reasons."""
    results = list(response.results)
    for result, score in zip(results, nearest.scores().tolist(), strict=True):
        result.score = score
    for row, community, share in nearest.top_communities():
        results[row].communities.add(community=community, weight=share)
    response.truncated = nearest.is_cut and len(nearest.keys) < limit
    return bytes(response.SerializeToString())
