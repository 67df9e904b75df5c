"""A system clock that a test can step, for a server in a forked process.

The test and the server share a file with two numbers: how far the system's clock is ahead, and how
much more time has elapsed than really has.
"""

import mmap
import struct
import time
from pathlib import Path

from recservice import times

VARIABLE = "TEST_CLOCK_FILE"
DAY_MS = 86_400_000

_OFFSETS = struct.Struct("qq")
_LASTING_MS = 61_000


def install(path):
    """Called in the server's process, before it starts."""
    with Path(path).open("r+b") as file:
        shared = mmap.mmap(file.fileno(), _OFFSETS.size)
    # `time.time` stays as it is. gRPC compares it with its own C library's clock, for deadlines.
    system_ns, elapsed_ns = time.time_ns, times._elapsed_ns
    time.time_ns = lambda: system_ns() + _OFFSETS.unpack(shared)[0] * 10**6
    times._elapsed_ns = lambda: elapsed_ns() + _OFFSETS.unpack(shared)[1] * 10**6
    times._clock = times.SteadyClock()


class Clock:
    """Servers use it if `VARIABLE` names its file when they start."""

    def __init__(self, path):
        self.path, self._elapsed_ms = path, 0
        path.write_bytes(bytes(_OFFSETS.size))

    def set(self, ahead_ms):
        with self.path.open("r+b") as file:
            file.write(_OFFSETS.pack(ahead_ms, self._elapsed_ms))

    def set_for_good(self, ahead_ms, client):
        """Step the clock, and let the minute pass at once after which the server trusts a step."""
        self.set(ahead_ms - _LASTING_MS)
        client.status()
        self._elapsed_ms += _LASTING_MS
        self.set(ahead_ms)
        client.status()
