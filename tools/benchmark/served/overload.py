"""A server under too much load, and under requests past its limits, with a cap on its memory."""

import gc
import itertools
import re
import resource
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import grpc
import numpy as np

from recservice.errors import is_overload
from tools.benchmark.bench import Bench, Figure, own_process
from tools.benchmark.served.bare_calls import answer_millis
from tools.benchmark.served.excess import excesses
from tools.benchmark.served.service import QUERIES_PER_S, running_server

_SECONDS = 15
_IN_FLIGHT = 12
_CAP_BYTES = 4 * 2**30
_PATH = "/recservice.v1.RecService/"


class _Outcome(NamedTuple):
    millis: list[float]
    late_ms: list[float]
    """Of those times, the part before the call was sent: the generator's own doing."""
    codes: Counter[str]


def _capacity(address: str, requests: list[bytes]) -> float:
    """With some calls always in flight."""
    call: Any = grpc.insecure_channel(address).unary_unary(f"{_PATH}Recommend")
    flying, started, count = [], time.perf_counter(), 0
    for request in itertools.cycle(requests):
        flying.append(call.future(request))
        if len(flying) == _IN_FLIGHT:
            flying.pop(0).result()
            count += 1
        if (seconds := time.perf_counter() - started) > _SECONDS / 3:
            return count / seconds
    raise ValueError("There are no requests.")


def _offer(address: str, requests: list[bytes], per_s: float) -> _Outcome:
    """On a schedule, whatever comes back. The answered ones' times are from when they were due."""
    call: Any = grpc.insecure_channel(address).unary_unary(f"{_PATH}Recommend")
    millis, late_ms, codes = outcome = _Outcome([], [], Counter())
    count = round(per_s * _SECONDS)

    def done(due: float, sent: float, future: Any) -> None:
        if (code := future.code().name) == "OK":
            millis.append(1000 * (time.perf_counter() - due))
            late_ms.append(1000 * (sent - due))
        codes["refused" if is_overload(code, future.details()) else code] += 1

    call(requests[0])
    gc.disable()
    started = time.perf_counter()
    for number, request in zip(range(count), itertools.cycle(requests)):
        if (early_s := started + number / per_s - time.perf_counter()) > 0:
            time.sleep(early_s)
        note = partial(done, started + number / per_s, time.perf_counter())
        call.future(request, 30).add_done_callback(note)
    while codes.total() < count:
        time.sleep(0.01)
    return outcome


def _offer_bare(address: str, requests: list[bytes], per_s: float) -> list[float]:
    requests = [*itertools.islice(itertools.cycle(requests), round(per_s * _SECONDS))]
    return answer_millis(address, f"{_PATH}Recommend", requests, per_s)


def _exceed(address: str) -> int:
    """Returns how many were refused."""
    until, count = time.monotonic() + _SECONDS, 0
    with grpc.insecure_channel(address) as channel:
        for method, request, _ in itertools.cycle(excesses()):
            with suppress(grpc.RpcError):
                call: Any = channel.unary_unary(_PATH + method)
                call(request)
                raise RuntimeError(f"{method} took a request that is past a limit.")
            count += 1
            if time.monotonic() > until:
                break
    return count


def _answered(case: str, millis: list[float]) -> Iterator[Figure]:
    yield Figure(f"{case}, answered", len(millis) / _SECONDS, "queries/s")
    yield Figure(f"{case}, their p99", float(np.percentile(millis, 99)), "ms", at_most=100)


def _admitted(case: str, outcome: _Outcome) -> Iterator[Figure]:
    millis, late_ms, codes = outcome
    yield from _answered(case, millis)
    since_sent = np.percentile(np.subtract(millis, late_ms), 99)
    yield Figure(f"{case}, their p99 from when they were sent", float(since_sent), "ms")
    others = codes.total() - codes["OK"] - codes["refused"]
    yield Figure(f"{case}, neither answered nor refused as overload", others, "", at_most=0)


def overload(bench: Bench) -> Iterator[Figure]:
    points, walks = (
        bench.recommend_requests(),
        bench.recommend_requests(algorithm="ALGORITHM_SALSA"),
    )
    with (
        running_server(bench, bench.data) as (server, client),
        own_process() as one,
        own_process() as two,
    ):
        client.wait_until_ready()
        resource.prlimit(server.child.pid, resource.RLIMIT_DATA, (_CAP_BYTES, _CAP_BYTES))
        address, steady = client.address, partial(_offer, client.address, points, QUERIES_PER_S)
        most = one.submit(_capacity, address, points).result()
        yield Figure("Recommend over gRPC, the most that it serves", most, "queries/s")
        yield from _admitted(
            "At 3 times that, by grpcio", one.submit(_offer, address, points, 3 * most).result()
        )
        millis = one.submit(_offer_bare, address, points, 3 * most).result()
        yield from _answered("At 3 times that, as bare frames", millis)
        client.recommend(str(bench.queries()[0, 0]), algorithm="salsa")  # Builds the item side.
        flood = two.submit(
            _offer, address, walks, 3 * two.submit(_capacity, address, walks).result()
        )
        yield from _admitted("Beside 3 times the walks that it serves", one.submit(steady).result())
        flood.result()
        excess = two.submit(_exceed, address)
        yield from _admitted("Beside requests past each limit", one.submit(steady).result())
        yield Figure("Those requests, refused", excess.result() / _SECONDS, "a second")
        yield from _admitted("Afterwards", one.submit(steady).result())
        status = Path(f"/proc/{server.child.pid}/status").read_text()
        peak_kib = int(re.findall(r"VmHWM:\s+(\d+)", status)[0])
        yield Figure("The server's peak memory, with mapped files", peak_kib * 1024 / 1e9, "GB")
