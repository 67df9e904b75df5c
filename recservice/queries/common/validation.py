"""Which fields of a request go with which algorithm."""

from google.protobuf.message import Message

from recservice.queries.common.request_fields import refuse
from recservice.v1.answers_pb2 import ALGORITHM_COMMUNITIES, ALGORITHM_SALSA
from recservice.v1.queries_pb2 import SimilarItemsRequest

_ONLY_COMMUNITIES = ("model", "account", "item_graph")
_NOT_COMMUNITIES = (
    "half_life",
    "action_weights",
    "salsa",
    "walk",
    "hubs",
    "min_users",
    "max_users",
)


def refuse_foreign(request: Message, algorithm: int) -> None:
    """Raise if a field is set that this algorithm has no use for. 0 is the query's default."""
    if algorithm == ALGORITHM_COMMUNITIES:
        refuse(request, _NOT_COMMUNITIES, "does not go with the algorithm communities")
        return
    measure = () if isinstance(request, SimilarItemsRequest) else ("measure",)
    refuse(request, (*_ONLY_COMMUNITIES, *measure), "needs the algorithm communities")
    if algorithm != ALGORITHM_SALSA:
        refuse(request, ("salsa",), "needs the algorithm salsa")
