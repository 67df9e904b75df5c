"""The one way in, for gRPC and HTTP alike: check the token, take a place, call, and count."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from recservice.errors import DeadlineError, RecServiceError
from recservice.node.request_limits import check_bytes
from recservice.node.service import Api
from recservice.proxy.service import ProxyApi
from recservice.server.access import Access
from recservice.server.admission import Lanes, Place
from recservice.server.metrics import Metrics

_SPARE_THREADS = 8  # To do the refusing.

logger = logging.getLogger(__name__)


class Gate:
    """Any thread may call it. A request is read only once its call is admitted."""

    def __init__(self, api: Api | ProxyApi, access: Access, lanes: Lanes, metrics: Metrics) -> None:
        self.api, self.access, self.metrics, self._lanes = api, access, metrics, lanes
        places = sum(lane.places for lane in lanes.by_name.values())
        self.threads = ThreadPoolExecutor(places + _SPARE_THREADS, "call")

    def call(
        self, method: str, authorization: str, read: Callable[[], bytes], deadline: float
    ) -> bytes:
        started = time.monotonic()
        with self.admitted(method, authorization) as place:
            check_bytes(method, data := read())
            place.move_to(self._lanes.once_read(method, data))
            if time.monotonic() >= deadline:
                raise DeadlineError("The deadline passed while the call was queued.")
            response = place.lane.run(self.api.calls[method], data, deadline)
        self.metrics.answered(method, time.monotonic() - started)
        return response

    @contextmanager
    def admitted(self, method: str, authorization: str) -> Iterator[Place]:
        """Also for a stream, or for something else that is not one of the API's calls."""
        try:
            self.access.check(method, authorization)
            place = Place(self._lanes.at_first(method))
            try:
                yield place
            finally:
                place.lane.leave()
        except Exception as error:
            raise self._counted(method, error) from None

    def _counted(self, method: str, error: Exception) -> RecServiceError:
        if not isinstance(error, RecServiceError):
            logger.error("%s failed", method, exc_info=error)
            error = RecServiceError(f"{method} failed unexpectedly. The server's log says why.")
        self.metrics.failed(method, error.status)
        return error
