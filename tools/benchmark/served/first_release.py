"""The first start and a backtest, each beside release 0.1."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from unittest.mock import patch

from recservice import Client, UnavailableError
from tools.benchmark.bench import Bench, Figure
from tools.benchmark.served.service import running_server
from tools.benchmark.served.standing import POPULAR
from tools.processes import RECSERVICE
from tools.release.first_release import old_python

_PATIENCE_S = 3600


def _programs() -> dict[str, Sequence[str]]:
    return {"release 0.1": (*old_python(), "-m", "recservice"), "this release": RECSERVICE}


@contextmanager
def _launched(bench: Bench, program: Sequence[str]) -> Iterator[tuple[float, Client]]:
    """A server on a copy of the workload's events, and when it was launched."""
    data = bench.copy_of_data("release")
    started = time.perf_counter()
    with running_server(bench, data, program=program) as (_, client):
        client.timeout_s = _PATIENCE_S
        yield started, client
    shutil.rmtree(data)


def _wait_for_an_answer(client: Client, user: int) -> None:
    while True:
        with suppress(UnavailableError):
            client.recommend(user)
            return
        time.sleep(0.1)


def first_start(bench: Bench) -> Iterator[Figure]:
    answered_s = []
    for name, program in _programs().items():
        with (
            tempfile.TemporaryDirectory(dir=bench.scratch) as cache,
            patch.dict(os.environ, NUMBA_CACHE_DIR=cache),
            _launched(bench, program) as (started, client),
        ):
            _wait_for_an_answer(client, int(bench.queries()[0, 0]))
            answered_s.append(time.perf_counter() - started)
            yield Figure(f"First answer with an empty kernel cache, {name}", answered_s[-1], "s")
            client.wait_until_ready(_PATIENCE_S)
            yield Figure(f"Ready, {name}", time.perf_counter() - started, "s")
    yield Figure(
        "First answer, time against 0.1", answered_s[1] / answered_s[0], "times", at_most=0.4
    )


def backtest(bench: Bench) -> Iterator[Figure]:
    seconds, counts = [], set()
    for name, program in _programs().items():
        with _launched(bench, program) as (_, client):
            client.wait_until_ready(_PATIENCE_S)
            started = time.perf_counter()
            tried = client.backtest(POPULAR)
            seconds.append(time.perf_counter() - started)
        counts.add(tried.candidates)
        case = f"Backtest, {name}: {tried.events:,} events, {tried.candidates:,} candidates"
        yield Figure(case, seconds[-1], "s")
    if len(counts) > 1:
        raise RuntimeError("The two releases disagree on the backtest.")
    yield Figure("Backtest, against release 0.1", seconds[0] / seconds[1], "times", at_least=4)
