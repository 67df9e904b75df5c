"""The server's status, waiting until it is ready, and the invalid records that it has read."""

import time

from recservice.client.operations.steps import Call, GetAddress, Operation, Pause, Probe, call
from recservice.errors import (
    DeadlineError,
    PermissionDeniedError,
    RecServiceError,
    UnauthenticatedError,
)
from recservice.fields import as_invalid_input
from recservice.v1.status_pb2 import BadRecord, ListBadRecordsRequest, StatusResponse

DEFAULT_WAIT_S = 300.0
READY_POLL_S = 0.05
_MIN_PROBE_TIMEOUT_S = 1.0  # Even the last try of a wait gets time for an answer.


def status() -> Operation[StatusResponse]:
    return call("Status", b"")


def wait_until_ready(timeout_s: float = DEFAULT_WAIT_S) -> Operation[StatusResponse]:
    """Wait until all replicas serve the newest undamaged snapshot, and return the status.

    The server need not be listening yet. Only a refused token ends the wait early.
    """
    deadline = time.monotonic() + timeout_s
    last: StatusResponse | None = None
    while True:
        left_s = max(deadline - time.monotonic(), _MIN_PROBE_TIMEOUT_S)
        try:
            last = yield Probe("Status", b"", left_s)
        except UnauthenticatedError, PermissionDeniedError:
            raise
        except RecServiceError:
            pass
        if last is not None and last.ready and not last.waiting_for:
            return last
        if time.monotonic() >= deadline:
            address = yield GetAddress()
            raise _not_ready_error(address, timeout_s, last)
        yield Pause(READY_POLL_S)


def _not_ready_error(address: str, timeout_s: float, last: StatusResponse | None) -> DeadlineError:
    if last is None:
        return DeadlineError(
            f"No server answered at {address} within {timeout_s:g} s. "
            "If one is running there, check the TLS settings."
        )
    reasons = [f"It is waiting for {' and '.join(last.waiting_for)}.", *last.problems]
    return DeadlineError(f"{address} is not ready after {timeout_s:g} s. {' '.join(reasons)}")


def list_bad_records(
    *,
    graph: str | None = None,
    context: str | None = None,
    erasures: bool = False,
    catalog: str | None = None,
    limit: int | None = None,
) -> Operation[list[BadRecord]]:
    """The latest invalid records on the topic of a graph, of a context, or of the erasures.

    `catalog` is "items" or "accounts", for the topic of that part of the catalog.
    """
    with as_invalid_input():
        request = ListBadRecordsRequest(
            graph=graph, context=context, erasures=erasures, catalog=catalog, limit=limit
        )
    response = yield Call("ListBadRecords", request)
    return list(response.records)
