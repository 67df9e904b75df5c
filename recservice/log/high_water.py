"""The high-water mark of the embedded log: how many records it has acknowledged, in all topics.

After a crash, the newest records are only in SQLite's write-ahead log. If that file is deleted or
damaged, SQLite drops them without an error. The mark lets the next start notice. It is written
after each commit and without an fsync, so it is never too high, and a clean stop removes it.
"""

import os
from contextlib import suppress
from pathlib import Path

import xxhash

FORMAT_VERSION = 1


class HighWaterMark:
    """The caller must keep two threads from using it at once."""

    def __init__(self, log_file: Path) -> None:
        self.path = Path(f"{log_file}-mark")
        self._descriptor: int | None = None

    def read(self) -> int:
        """It is 0 if the file is missing or damaged."""
        with suppress(OSError, ValueError, IndexError):
            content = self.path.read_bytes()
            if content == _encode(count := int(content.split()[1])):
                return count
        return 0

    def write(self, count: int) -> None:
        with suppress(OSError):  # The records are safe, and a low mark does no harm.
            if self._descriptor is None:
                self._descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
            os.pwrite(self._descriptor, _encode(count), 0)

    def remove(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
        with suppress(OSError):
            self.path.unlink()


def _encode(count: int) -> bytes:
    """Every mark has the same length, so one write replaces the last."""
    text = f"{FORMAT_VERSION} {count:020}"
    return f"{text} {xxhash.xxh3_64_hexdigest(text.encode())}\n".encode()
