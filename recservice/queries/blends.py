"""Mixing several algorithms' answers into one, and assigning users to blends."""

import hashlib
import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from recservice.errors import RecServiceError
from recservice.graphs.snapshot.context import NotHeldError
from recservice.queries.common.eligibility import NO_CAP
from recservice.queries.common.item_fields import max_per_author_of
from recservice.queries.common.paging import cursor_of, next_page
from recservice.queries.common.request_fields import keys_for, limit_of, refuse
from recservice.queries.table import QUERIES_BY_REQUEST

_TIME_SHARE = 0.5  # A source gets this share of the time left, so a slow one leaves some.


class BlendSource(NamedTuple):
    fields: Any
    """A partial request. Its fields replace those of the caller's request."""
    weight: float


def assigned(experiment: str, shares: Mapping[str, float], user: str) -> str:
    """Weighted rendezvous hashing: a change of one share moves users only to or from that blend."""

    def distance(blend: str) -> float:
        digest = hashlib.sha256(f"{experiment}/{blend}/{user}".encode()).digest()
        return -math.log((int.from_bytes(digest[:6]) + 0.5) / 2**48) / shares[blend]

    return min((blend for blend in shares if shares[blend]), key=distance)


def blend(
    name: str,
    sources: Sequence[BlendSource],
    request: Any,
    answer: Callable[[Any, float], bytes],
    deadline: float,
    clock: Callable[[], float],
) -> bytes:
    """Ask each source through `answer`, and mix the results. It fails only if all sources do."""
    refuse(request, ("algorithm",), "cannot be combined with blend")
    kind = QUERIES_BY_REQUEST[type(request)].response
    mixed, responses, errors = kind(blended={"blend": name}), list[tuple[Any, float]](), []
    for number, (fields, weight) in enumerate(sources, 1):
        is_last_chance = number == len(sources) and not responses
        until = deadline if is_last_chance else clock() + _TIME_SHARE * (deadline - clock())
        try:
            responses.append(
                (kind.FromString(answer(_with_fields(request, fields), until)), weight)
            )
        except NotHeldError:
            raise  # This node lacks the user's partition, so the proxy must ask another.
        except RecServiceError as error:
            errors.append(error)
            mixed.blended.failures.append(f"Source {number}: {error}")
    if not responses:
        raise errors[0]
    limit, shown = limit_of(request), dict[str, Any]()
    cap = max_per_author_of(request) if hasattr(request, "filter") else NO_CAP
    by_author = Counter[str]()
    for result in _interleaved(responses):
        author = getattr(result, "author", "")
        if len(shown) < limit and _id_of(result) not in shown and by_author[author] < cap:
            shown[_id_of(result)] = result
            by_author[author] += bool(author)
    for result in shown.values():
        result.variant = f"{name}/{result.variant}"
    mixed.results.extend(shown.values())
    mixed.basis.CopyFrom(responses[0][0].basis)
    mixed.truncated = len(shown) < limit and any(each.truncated for each, _ in responses)
    user, keys = request.user.encode(), keys_for("A result", shown)
    # A source that is a timeline has put its `until_ms` into its cursor.
    untils = (cursor_of(user, each.next_cursor).until_ms for each, _ in responses)
    until_ms = next((each for each in untils if each is not None), None)
    served = cursor_of(user, request.cursor).served
    cursor = next_page(user, served, keys, limit, until_ms, is_capped=cap in by_author.values())
    return bytes(mixed.SerializeToString() + cursor)


def _with_fields(request: Any, fields: Any) -> Any:
    own: Any = type(request)()
    own.CopyFrom(request)
    for name in ("blend", *(field.name for field, _ in fields.ListFields())):
        own.ClearField(name)
    own.MergeFrom(fields)
    return own


def _id_of(result: Any) -> str:
    return str(getattr(result, "item", "") or result.user)


def _interleaved(responses: Sequence[tuple[Any, float]]) -> Iterator[Any]:
    """Each source gets places in proportion to its weight, by the Sainte-Laguë method.

    A result that another source has already placed costs no turn. Popular items come last.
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
