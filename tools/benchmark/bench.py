"""What the cases share: the workload, a scratch folder, and the table of figures."""

import itertools
import multiprocessing
import os
import resource
import shutil
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from recservice.formats.events.encoding import EventColumns, encode_events
from recservice.kernels.compiler import F64, I64
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import Texts, take, texts_from_arrow, texts_from_list
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse, SocialProofRequest
from tools.generate_workload import ACTIONS

ACTION_TEXTS = texts_from_list([action.encode() for action in ACTIONS])


class Figure(NamedTuple):
    case: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        target = ""
        if self.at_least is not None:
            target = f"at least {self.at_least:,g}" + ": MISSED" * bool(self.value < self.at_least)
        if self.at_most is not None:
            target = f"at most {self.at_most:,g}" + ": MISSED" * bool(self.value > self.at_most)
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"| {self.case} | {value} {self.unit} | {target} |"


@dataclass(frozen=True)
class Bench:
    workload: Path
    scratch: Path
    load_s: float
    soak_s: float = 0
    id_prefix: str = ""

    @property
    def snapshots(self) -> Path:
        return self.scratch / "snapshots"

    @property
    def data(self) -> Path:
        """A server's data folder that holds exactly the workload's events."""
        return self.scratch / "data"

    def copy_of_data(self, name: str) -> Path:
        copy = shutil.copytree(self.data, self.scratch / name)
        os.sync()  # Or the writing would go on under the measurement.
        return copy

    @property
    def event_count(self) -> int:
        return (self.workload / "events.i64").stat().st_size // 32

    def rows(self, name: str, width: int) -> I64:
        return np.fromfile(self.workload / f"{name}.i64", "<i8").reshape(-1, width)

    def events(self) -> I64:
        """User, item, action and time."""
        return self.rows("events", 4)

    def event_columns(self) -> I64:
        """The same by columns, with the actions' keys."""
        columns = self.events().T.copy()
        columns[2] = keys_of(ACTION_TEXTS)[columns[2]]
        return columns

    def queries(self) -> I64:
        """The user, and ten items to find proof for."""
        return self.rows("queries", 11)

    def recommend_requests(self, **fields: Any) -> list[bytes]:
        """With seen items included, as GraphJet has it."""
        users = self.queries()[:, 0].tolist()
        requests = (RecommendRequest(user=self._id(u), include_seen=True, **fields) for u in users)
        return [request.SerializeToString() for request in requests]

    def proof_requests(self, **fields: Any) -> list[bytes]:
        requests = (
            SocialProofRequest(user=self._id(user), items=map(self._id, set(items)), **fields)
            for user, *items in self.queries().tolist()
        )
        return [request.SerializeToString() for request in requests]

    def _id(self, number: int) -> str:
        return f"{self.id_prefix}{number}"


def serialize_events(events: I64) -> Texts:
    users, items = (texts_from_arrow(pa.array(events[:, column])) for column in (0, 1))
    actions, retracts = take(ACTION_TEXTS, events[:, 2]), np.zeros(len(events), np.bool_)
    return encode_events(EventColumns(users, items, actions, events[:, 3].copy(), retracts))


def count_sum(responses: Sequence[bytes]) -> int:
    """The check value. Both kinds of response have their counts in the same field."""
    return sum(r.count for data in responses for r in RecommendResponse.FromString(data).results)


def time_each[T, R](
    call: Callable[[T], R], requests: Sequence[T], passes: int = 2
) -> tuple[F64, list[R]]:
    """Microseconds for each request, and the responses, from the last pass."""
    for _ in range(passes):
        micros, responses = [], []
        for request in requests:
            start = time.perf_counter()
            responses.append(call(request))
            micros.append((time.perf_counter() - start) * 1e6)
    return np.array(micros), responses


def by_turns(
    sides: Mapping[str, tuple[Callable[[Any], bytes], Sequence[Any]]], turn: int, passes: int
) -> tuple[dict[str, F64], dict[str, int]]:
    """Each side's microseconds for each request, and its check value. Turns share out the noise.

    Of several passes, the first only warms up. Each side begins at a different request, so that
    none finds what another has just brought into the caches.
    """
    micros: dict[str, list[float]] = {name: [] for name in sides}
    counts = dict.fromkeys(sides, 0)
    starts = range(0, min(len(requests) for _, requests in sides.values()), turn)
    for number, step in itertools.product(range(passes), range(len(starts))):
        for side, (name, (call, requests)) in enumerate(sides.items()):
            start = starts[(step + side * len(starts) // len(sides)) % len(starts)]
            spent, responses = time_each(call, requests[start : start + turn], passes=1)
            micros[name] += spent.tolist() if number or passes == 1 else []
            counts[name] += 0 if number else count_sum(responses)
    return {name: np.array(each) for name, each in micros.items()}, counts


def run_measured(*command: object) -> tuple[str, float, float]:
    """A command's output, seconds and peak gigabytes. A child inherits its parent's peak."""
    with own_process() as small_parent:
        return small_parent.submit(_run, list(map(str, command))).result()


def _run(command: list[str]) -> tuple[str, float, float]:
    started = time.perf_counter()
    output = subprocess.check_output(command, text=True)
    peak_kib = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return output, time.perf_counter() - started, peak_kib * 1024 / 1e9


def own_process() -> ProcessPoolExecutor:
    """So that a case inherits no memory, and shares no GIL."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
