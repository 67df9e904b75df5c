"""The errors that users see. Each message says what was wrong, where, and what to do."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

_T = TypeVar("_T")


class RecServiceError(Exception):
    """The base of every error that RecService raises on purpose."""

    status = "INTERNAL"
    """The name of its gRPC status code."""


class InvalidInputError(RecServiceError, ValueError):
    """A request, file or setting is wrong. Trying again unchanged will not help."""

    status = "INVALID_ARGUMENT"


class NotFoundError(RecServiceError):
    """There is no graph, context, snapshot version or standing query of that name."""

    status = "NOT_FOUND"


class AlreadyExistsError(RecServiceError):
    """A different standing query has that name."""

    status = "ALREADY_EXISTS"


class UnavailableError(RecServiceError):
    """The server or its log cannot be reached, or is not ready. It is safe to try again."""

    status = "UNAVAILABLE"


class DeadlineError(RecServiceError):
    """The time allowed ran out. It is safe to try again."""

    status = "DEADLINE_EXCEEDED"


class OverloadedError(RecServiceError):
    """The server has too many calls in flight, and did nothing. Try again after a pause."""

    status = "RESOURCE_EXHAUSTED"


class UnauthenticatedError(RecServiceError):
    """The call has no token, or one that the server does not know."""

    status = "UNAUTHENTICATED"


class PermissionDeniedError(RecServiceError):
    """The token's role does not allow the call."""

    status = "PERMISSION_DENIED"


class DamagedFileError(RecServiceError):
    """A stored file is missing, fails its checksum, or has a format that this release lacks."""

    status = "DATA_LOSS"


def is_overload(status: str, details: str) -> bool:
    """gRPC's library refuses what it cannot queue as CANCELLED, with no words of its own."""
    return status == OverloadedError.status or status == details == "CANCELLED"


def error_for(status: str, message: str) -> RecServiceError:
    """From the name of a gRPC status code."""
    if status != OverloadedError.status and is_overload(status, message):
        return OverloadedError(
            "The server dropped the call: it is at its limit of max_pending_calls, or is stopping. "
            "Try again after a pause."
        )
    for kind in RecServiceError.__subclasses__():
        if kind.status == status:
            return kind(message)
    return RecServiceError(f"{status}: {message}")


def find(kind: str, known: Mapping[str, _T], name: str) -> _T:
    if name not in known:
        names = ", ".join(sorted(known)) or "none"
        raise NotFoundError(f"There is no {kind} {name[:80]!r}. The server has: {names}.")
    return known[name]


@contextmanager
def about(where: object) -> Iterator[None]:
    """Put a file or a field before the message of any InvalidInputError."""
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(f"{where}: {error}") from None
