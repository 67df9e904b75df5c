"""Mixing several algorithms' answers into one, and assigning users to blends."""

import hashlib
import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from recservice.errors import RecServiceError
from recservice.graphs.snapshot.context import NotHeldError
from recservice.queries.common.paging import next_page, served_before
from recservice.queries.common.request_fields import keys_for, limit_of, refuse
from recservice.v1.accounts_pb2 import WhoToFollowRequest, WhoToFollowResponse
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse

BlendRequest = RecommendRequest | WhoToFollowRequest

_TIME_SHARE = 0.5  # Of the time that is left, so that a slow source leaves some to the others.


class BlendSource(NamedTuple):
    fields: Any
    """A request, whose fields replace the caller's."""
    weight: float


def assigned(experiment: str, shares: Mapping[str, float], user: str) -> str:
    """Weighted rendezvous hashing: a change of one share moves users only to or from that blend."""

    def distance(blend: str) -> float:
        digest = hashlib.sha256(f"{experiment}/{blend}/{user}".encode()).digest()
        return -math.log((int.from_bytes(digest[:6]) + 0.5) / 2**48) / shares[blend]

    return min((blend for blend in shares if shares[blend]), key=distance)


def blend(
    name: str,
    ingredients: Sequence[BlendSource],
    request: BlendRequest,
    answer: Callable[[Any, float], bytes],
    deadline: float,
    clock: Callable[[], float],
) -> bytes:
    """A whole serialized response. It fails only if every source does."""
    refuse(request, ("algorithm",), "cannot be combined with blend")
    kind: Any = RecommendResponse if isinstance(request, RecommendRequest) else WhoToFollowResponse
    mixed, responses, errors = kind(blended={"blend": name}), list[tuple[Any, float]](), []
    for number, (fields, weight) in enumerate(ingredients, 1):
        is_last_hope = number == len(ingredients) and not responses
        until = deadline if is_last_hope else clock() + _TIME_SHARE * (deadline - clock())
        try:
            responses.append((kind.FromString(answer(_with(request, fields), until)), weight))
        except NotHeldError:
            raise  # Another node has them all.
        except RecServiceError as error:
            errors.append(error)
            mixed.blended.failures.append(f"Source {number}: {error}")
    if not responses:
        raise errors[0]
    limit, shown = limit_of(request), dict[str, Any]()
    for result in _in_turns(responses):
        if len(shown) < limit:
            shown.setdefault(_id_of(result), result)
    for result in shown.values():
        result.variant = f"{name}/{result.variant}"
    mixed.results.extend(shown.values())
    mixed.basis.CopyFrom(responses[0][0].basis)
    mixed.truncated = len(shown) < limit and any(each.truncated for each, _ in responses)
    user, keys = request.user.encode(), keys_for("A result", shown)
    cursor = next_page(user, served_before(user, request.cursor), keys, limit)
    return bytes(mixed.SerializeToString() + cursor)


def _with(request: BlendRequest, fields: Any) -> Any:
    own: Any = type(request)()
    own.CopyFrom(request)
    for name in ("blend", *(field.name for field, _ in fields.ListFields())):
        own.ClearField(name)
    own.MergeFrom(fields)
    return own


def _id_of(result: Any) -> str:
    return str(getattr(result, "item", "") or result.user)


def _in_turns(responses: Sequence[tuple[Any, float]]) -> Iterator[Any]:
    """Each source gets places in proportion to its weight, as Sainte-Laguë shares out seats.

    What an earlier turn has taken costs a source no turn. The fallback comes last.
    """
    own = [(r for r in each.results if not getattr(r, "popular", False)) for each, _ in responses]
    turns = sorted((0.5 / weight, source) for source, (_, weight) in enumerate(responses))
    taken = set()
    while turns:
        turn, source = heapq.heappop(turns)
        if result := next((r for r in own[source] if _id_of(r) not in taken), None):
            taken.add(_id_of(result))
            heapq.heappush(turns, (turn + 1 / responses[source][1], source))
            yield result
    yield from responses[0][0].results
