"""The errors that users see. Each message says what was wrong, where, and what to do."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager


class RecServiceError(Exception):
    """The base of every error that RecService raises on purpose."""

    status = "INTERNAL"
    """The name of the gRPC status code that stands for this error."""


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


class UpgradeNeededError(RecServiceError):
    """The request uses something that a node of the cluster is too old for."""

    status = "FAILED_PRECONDITION"


class DamagedFileError(RecServiceError):
    """A stored file is missing, fails its checksum, or has a format that this release lacks."""

    status = "DATA_LOSS"


def with_status(status: str, message: str) -> RecServiceError:
    """An error with a gRPC status that only a transport gives, and that has no class."""
    error = RecServiceError(message)
    error.status = status
    return error


def is_overload(status: str, details: str) -> bool:
    """Whether a failed call was refused because the server was overloaded.

    The gRPC library refuses a call that it cannot queue with the status CANCELLED, and with that
    same word as the only details.
    """
    return status == OverloadedError.status or status == details == "CANCELLED"


def error_for(status: str, message: str) -> RecServiceError:
    """The error that a client raises for a failed call, given the name of its gRPC status code."""
    if status != OverloadedError.status and is_overload(status, message):
        return OverloadedError(
            "The server dropped the call: it is at its limit of max_pending_calls, or is stopping. "
            "Try again after a pause."
        )
    for kind in RecServiceError.__subclasses__():
        if kind.status == status:
            return kind(message)
    return RecServiceError(f"{status}: {message}")


def find[T](kind: str, known: Mapping[str, T], name: str) -> T:
    """`known[name]`, or a NotFoundError that lists the known names. `kind` is such as "graph"."""
    if name not in known:
        names = ", ".join(sorted(known)) or "none"
        raise NotFoundError(f"There is no {kind} {name[:80]!r}. The server has: {names}.")
    return known[name]


@contextmanager
def about(where: object) -> Iterator[None]:
    """Prefix `where`, a file or a field, to the message of any InvalidInputError in the block."""
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(f"{where}: {error}") from None


def empty_variable(variable: str) -> InvalidInputError:
    """The error for an empty variable that, if it were ignored, would turn a protection off."""
    return InvalidInputError(
        f"{variable} is empty, and ignoring it could turn a protection off. "
        "Give it a value, or unset it."
    )
