"""What a query reads: the segments of a real-time graph at one moment."""

from collections.abc import Sequence

import numpy as np

from recservice.graphs.realtime.edges import NO_LAYOUT
from recservice.graphs.realtime.segment import Segment, SegmentLayout
from recservice.kernels.memory import NO_BYTES, Bytes, bytes_of, struct_readers
from recservice.kernels.names import NamesLayout

EXAMPLE_LAYOUT = SegmentLayout(NO_LAYOUT, NO_BYTES, NamesLayout(NO_BYTES, NO_BYTES))
"""An empty layout, from which `struct_readers` takes the type."""


class GraphView:
    """A list of segments, oldest first, with their layouts packed as in a `StructArray`.

    It is immutable, so any thread may read it without a lock. Holding it keeps its segments alive.
    `GraphState` explains `newest_ms`, `horizon_ms` and `dropped`.
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        newest_ms: int | None,
        horizon_ms: int | None,
        dropped: int,
    ) -> None:
        self.segments = segments
        self.newest_ms = newest_ms
        self.horizon_ms = horizon_ms
        self.dropped = dropped
        self._layouts = np.frombuffer(b"".join(s.flat_layout for s in segments), np.uint8)
        self.layout = bytes_of(self._layouts)
        """The segments' layouts, which kernels read with `segment_count` and `segment_at`."""

    def since(self, time_ms: int) -> Bytes:
        """`layout` without the leading segments whose events are all older than `time_ms`."""
        address, size = self.layout
        for segment in self.segments:
            if segment.newest_ms >= time_ms:
                break
            address, size = address + len(segment.flat_layout), size - len(segment.flat_layout)
        return self.layout if size == self.layout.size else Bytes(address, size)


segment_count, segment_at = struct_readers(EXAMPLE_LAYOUT)
