"""Times and durations ("spans"). The code holds them as milliseconds, and people write text."""

import re
import time
from datetime import UTC, datetime, timedelta
from functools import partial

from google.protobuf.timestamp_pb2 import Timestamp

from recservice.errors import InvalidInputError

# An epoch number has no unit, so its size tells the unit: seconds below the first bound, and then
# milliseconds, microseconds and nanoseconds. Each bound is the year 5138 in the unit below it, and
# the year 1973 in the unit above it. Input files and field mappings both use these bounds.
MIN_EPOCH_MS = 10**11
MIN_EPOCH_US = 10**14
MIN_EPOCH_NS = 10**17

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_UNITS_MS = {"w": 604_800_000, "d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_SPAN_PART = r"(\d{1,12}(?:\.\d+)?) ?(ms|[wdhms]) ?"

_TOLERATED_STEP_MS = 10_000
_TRUST_STEP_AFTER_MS = 60_000

# CLOCK_BOOTTIME also counts while the machine sleeps, so a laptop that wakes has made no step.
_elapsed_ns = (
    partial(time.clock_gettime_ns, time.CLOCK_BOOTTIME)
    if hasattr(time, "CLOCK_BOOTTIME")
    else time.monotonic_ns
)


class SteadyClock:
    """The system's clock, except that it ignores a step until the step has lasted for a minute.

    Otherwise a moment's wrong time would drop events, or date a block before an older unblock.
    Threads need no lock, because each replaces the whole state with one that is as good.
    """

    def __init__(self) -> None:
        offset_ms = (time.time_ns() - _elapsed_ns()) // 1_000_000
        self._state: tuple[int, int | None] = offset_ms, None
        """The trusted time less the elapsed time, and the elapsed time at which a step was seen."""

    def read(self) -> tuple[int, int]:
        """The time, and how far the system's clock is ahead of that. Usually the second is 0."""
        offset_ms, stepped_at_ms = self._state
        system_ms, elapsed_ms = time.time_ns() // 1_000_000, _elapsed_ns() // 1_000_000
        step_ms = system_ms - elapsed_ms - offset_ms
        if abs(step_ms) > _TOLERATED_STEP_MS:
            stepped_at_ms = elapsed_ms if stepped_at_ms is None else stepped_at_ms
            if elapsed_ms < stepped_at_ms + _TRUST_STEP_AFTER_MS:
                self._state = offset_ms, stepped_at_ms
                return system_ms - step_ms, step_ms
        self._state = system_ms - elapsed_ms, None
        return system_ms, 0


_clock = SteadyClock()


def now_ms() -> int:
    return _clock.read()[0]


def clock_step_ms() -> int:
    """How far the system's clock is ahead of `now_ms`. It is 0, except just after a step."""
    return _clock.read()[1]


def to_ms(moment: datetime) -> int:
    """Milliseconds since 1970, rounded down. A time without a zone is in UTC."""
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MILLISECOND


def from_ms(time_ms: int) -> datetime:
    return _EPOCH + time_ms * _MILLISECOND


def timestamp(time_ms: int | None) -> Timestamp | None:
    """A protobuf Timestamp for a field of a message. None gives None, which leaves it unset."""
    if time_ms is None:
        return None
    return Timestamp(seconds=time_ms // 1000, nanos=time_ms % 1000 * 1_000_000)


def format_time(time_ms: int) -> str:
    precision = "milliseconds" if time_ms % 1000 else "seconds"
    return from_ms(time_ms).isoformat(timespec=precision).replace("+00:00", "Z")


def parse_time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InvalidInputError(
            f"{text!r} is not a time. Write it like 2026-01-31T09:30:00Z."
        ) from None


def parse_span(text: str) -> timedelta:
    """Read a span such as `10m`, `1.5h` or `1d12h`."""
    if not re.fullmatch(f"(?:{_SPAN_PART})+", text):
        raise InvalidInputError(f"{text!r} is not a span. Write it like 30s, 10m, 1h30m or 7d.")
    span_ms = sum(float(number) * _UNITS_MS[unit] for number, unit in re.findall(_SPAN_PART, text))
    if span_ms > 10_000 * 365 * _UNITS_MS["d"]:
        raise InvalidInputError(f"{text!r} is too long a span. The most is 10,000 years.")
    return timedelta(milliseconds=span_ms)


def format_span(span_ms: int) -> str:
    """A span in its largest whole unit, rounded down: `90_000` is `1m`."""
    unit = next((unit for unit in "dhms" if span_ms >= _UNITS_MS[unit]), "ms")
    return f"{span_ms // _UNITS_MS[unit]}{unit}"
