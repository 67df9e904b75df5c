"""Listening sockets, and how many connections each port may hold."""

import resource
import socket
from contextlib import suppress

from recservice.errors import InvalidInputError
from recservice.server.access import host_of

_MAX_GRPC_CONNECTIONS, _MAX_HTTP_CONNECTIONS = 10_000, 2048
_WANTED_DESCRIPTORS = 32_768
_BACKLOG = 2048


def raise_descriptor_limit() -> None:
    """Many systems start a process with a soft limit of 1,024, and let it raise that."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _WANTED_DESCRIPTORS if hard < 0 else min(hard, _WANTED_DESCRIPTORS)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):  # macOS has a ceiling below its hard limit.
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def max_grpc_connections() -> int:
    """The ports leave a quarter of the file descriptors for the server's own files and brokers."""
    return min(_descriptor_limit() // 2, _MAX_GRPC_CONNECTIONS)


def max_http_connections() -> int:
    return min(_descriptor_limit() // 4, _MAX_HTTP_CONNECTIONS)


def _descriptor_limit() -> int:
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return _WANTED_DESCRIPTORS if soft < 0 else soft  # A negative limit means none.


def bound_socket(address: str, flag: str) -> socket.socket:
    """It does not listen yet, so no one can connect. Connections in TIME_WAIT are no obstacle."""
    bound = socket.socket(socket.AF_INET6 if address.startswith("[") else socket.AF_INET)
    try:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind((host_of(address), int(address.rpartition(":")[2])))
    except OSError:
        bound.close()
        raise cannot_listen(address, flag) from None
    return bound


def listening_socket(address: str, flag: str) -> socket.socket:
    listener = bound_socket(address, flag)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Connections inherit it.
    listener.listen(_BACKLOG)
    listener.setblocking(False)
    return listener


def with_port(address: str, port: int) -> str:
    """The address with the port that was actually bound, which differs if it asked for port 0."""
    return f"{address.rpartition(':')[0]}:{port}"


def cannot_listen(address: str, flag: str) -> InvalidInputError:
    return InvalidInputError(
        f"Cannot listen on {address}: it is in use, or not an address of this machine. "
        f"Choose another with {flag}."
    )
