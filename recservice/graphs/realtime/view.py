"""A real-time graph at one moment: what a query reads."""

from collections.abc import Sequence

import numpy as np

from recservice.graphs.realtime.edges import NO_LAYOUT
from recservice.graphs.realtime.segment import Segment, SegmentLayout
from recservice.kernels.memory import NO_BYTES, Bytes, bytes_of, struct_readers
from recservice.kernels.names import NamesLayout

EXAMPLE_LAYOUT = SegmentLayout(NO_LAYOUT, NO_BYTES, NamesLayout(NO_BYTES, NO_BYTES))


class GraphView:
    """Immutable, so any thread may read it without a lock. Holding it keeps its segments alive."""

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
        """For kernels, which read it with `segment_count` and `segment_at`."""

    def since(self, time_ms: int) -> Bytes:
        """`layout` without the first segments, if all their events are older."""
        address, size = self.layout
        for segment in self.segments:
            if segment.newest_ms >= time_ms:
                break
            address, size = address + len(segment.flat_layout), size - len(segment.flat_layout)
        return self.layout if size == self.layout.size else Bytes(address, size)


segment_count, segment_at = struct_readers(EXAMPLE_LAYOUT)
