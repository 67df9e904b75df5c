"""The one way in, for gRPC and HTTP alike: check the token, take a place, call, and count."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from recservice.errors import DeadlineError, RecServiceError
from recservice.node.calls import Service
from recservice.server.access import Access
from recservice.server.admission import Admission, Permit
from recservice.server.metrics import Metrics
from recservice.server.request_limits import check_bytes

_SPARE_THREADS = 8  # To do the refusing.

logger = logging.getLogger(__name__)


class Dispatcher:
    """Any thread may call it. A request is read only once its call is admitted."""

    def __init__(
        self, service: Service, access: Access, admission: Admission, metrics: Metrics
    ) -> None:
        self.service, self.access, self.metrics, self._lanes = service, access, metrics, admission
        places = sum(limit.places for limit in admission.by_name.values())
        self.threads = ThreadPoolExecutor(places + _SPARE_THREADS, "call")

    def call(
        self, method: str, authorization: str, read: Callable[[], bytes], deadline: float
    ) -> bytes:
        started = time.monotonic()
        with self.admitted(method, authorization) as permit:
            check_bytes(method, data := read())
            permit.move_to(self._lanes.once_read(method, data))
            if time.monotonic() >= deadline:
                raise DeadlineError("The deadline passed while the call was queued.")
            response = permit.limit.run(self.service.calls[method], data, deadline)
        self.metrics.answered(method, time.monotonic() - started)
        return response

    @contextmanager
    def admitted(self, method: str, authorization: str) -> Iterator[Permit]:
        """Also for a stream, or for something else that is not one of the API's calls."""
        try:
            self.access.check(method, authorization)
            permit = Permit(self._lanes.at_first(method))
            try:
                yield permit
            finally:
                permit.limit.leave()
        except Exception as error:
            raise self._counted(method, error) from None

    def _counted(self, method: str, error: Exception) -> RecServiceError:
        if not isinstance(error, RecServiceError):
            logger.error("%s failed", method, exc_info=error)
            error = RecServiceError(f"{method} failed unexpectedly. The server's log says why.")
        self.metrics.failed(method, error.status)
        return error
