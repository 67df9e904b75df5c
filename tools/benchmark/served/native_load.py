"""Load from a program in Go, whose clients cost a fraction of what Python's would."""

import json
import subprocess
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recservice.kernels.compiler import F64
from tools.clients.programs import go_program

TOKEN = "benchmark"
RECOMMEND = "/recservice.v1.RecService/Recommend"


class Outcome(NamedTuple):
    seconds: float
    statuses: Counter[str]
    """By gRPC's name as Go spells it, such as "ResourceExhausted", or by HTTP's number."""
    micros: F64
    """The times of the calls that were answered."""


class Target(NamedTuple):
    address: str
    path: str
    requests: Sequence[bytes]
    """They are sent in turn, and then again from the first."""
    is_http: bool = False

    def keep_busy(self, in_flight: int, calls: int) -> Outcome:
        return self._load(f"-in-flight={in_flight}", f"-calls={calls}")

    def offer(self, per_s: float, seconds: float) -> Outcome:
        """Start calls on a schedule, whatever comes back. Each is timed from when it was due."""
        return self._load(f"-rate={per_s}", f"-calls={round(per_s * seconds)}")

    def _load(self, *flags: str) -> Outcome:
        place = f"-address={self.address}", f"-path={self.path}", f"-http={self.is_http}"
        command = [*go_program("./load"), *place, f"-token={TOKEN}", *flags]
        lines = "".join(f"{request.hex()}\n" for request in self.requests)
        report = json.loads(subprocess.check_output(command, input=lines, text=True))
        micros = np.array(report["micros"], np.float64)
        return Outcome(report["seconds"], Counter(report["statuses"]), micros)
