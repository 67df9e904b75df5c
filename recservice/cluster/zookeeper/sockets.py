"""The sockets that kazoo uses, with or without TLS."""

import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from kazoo.exceptions import SessionClosedRequireSaslError
from kazoo.handlers.threading import SequentialThreadingHandler


class SocketHandler(SequentialThreadingHandler):  # type: ignore[misc]
    """Opens kazoo's sockets. kazoo's own TLS would trust the system's authorities beside ours."""

    def __init__(self, tls: ssl.SSLContext | None, connect_timeout_s: float) -> None:
        super().__init__()
        self._tls, self._connect_timeout_s = tls, connect_timeout_s
        self._socket: socket.socket | None = None
        self.server = ""
        """The HOST:PORT of the latest attempt to connect."""
        self.is_open = False
        """Whether that attempt got as far as a socket, including the TLS handshake."""

    def create_connection(self, address: tuple[str, int], hostname: str, **_: Any) -> socket.socket:
        self.server, self.is_open = f"{hostname}:{address[1]}", False
        opened = socket.create_connection(address, self._connect_timeout_s)
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._tls:
            opened = self._tls.wrap_socket(opened, server_hostname=hostname)
        self._socket, self.is_open = opened, True
        return opened

    def select(self, readers: list[Any], *others: Any) -> Any:
        # One TLS record may hold several replies. The operating system does not know of those
        # that are already decrypted, so kazoo would leave them unread until more data came.
        decrypted = [each for each in readers if isinstance(each, ssl.SSLSocket) and each.pending()]
        return (decrypted, [], []) if decrypted else super().select(readers, *others)

    def spawn(self, func: Callable[..., object], *args: Any, **kwargs: Any) -> Any:
        def run() -> None:
            # This refusal ends kazoo's thread, which would print a traceback at every attempt.
            with suppress(SessionClosedRequireSaslError):
                func(*args, **kwargs)

        return super().spawn(run)

    def hang_up(self) -> None:
        """Make kazoo try the next server, with the same session. Any thread may call this."""
        if self._socket:
            with suppress(OSError):
                # SSLSocket.shutdown would discard the TLS state while kazoo's thread is using it.
                socket.socket.shutdown(self._socket, socket.SHUT_RDWR)
