"""Times and durations ("spans"). The code holds them as milliseconds, and people write text."""

import re
import time
from datetime import UTC, datetime, timedelta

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


def now_ms() -> int:
    return time.time_ns() // 1_000_000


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
