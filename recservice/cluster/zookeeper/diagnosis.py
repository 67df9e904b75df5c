"""Why ZooKeeper's servers cannot be used, in words that say what to change.

kazoo retries in the background, and reports the reasons only to its logger. So each client gets a
logger of its own, which reads the exceptions in the records. The records are never printed,
because some of them hold the password.
"""

import logging
import socket
import ssl

from kazoo.exceptions import AuthFailedError, ConnectionDropped, SessionClosedRequireSaslError
from kazoo.handlers.threading import KazooTimeoutError
from kazoo.protocol.serialization import SASL, Connect

from recservice.cluster.zookeeper.sockets import SocketHandler

_MAX_SASL_REQUESTS = 4  # A DIGEST-MD5 login takes two.


class Diagnosis(logging.Handler):
    """The latest failure of each server, so that one that is down does not hide the others'."""

    def __init__(self, sockets: SocketHandler, uses_tls: bool) -> None:
        super().__init__()
        self._sockets, self._uses_tls = sockets, uses_tls
        self._causes: dict[str, str] = {}
        self._has_session, self._sasl_requests = False, 0
        self.logger = logging.Logger("kazoo", logging.DEBUG)  # It has no parent to pass records to.
        self.logger.addHandler(self)

    def causes(self) -> str:
        """A sentence or two for each server that has failed. Empty if none has."""
        return " ".join(
            f"{server} {cause}" for server, cause in sorted(self._causes.copy().items())
        )

    def note_session(self) -> None:
        self._has_session = True

    def note_success(self) -> None:
        self._causes.clear()

    def emit(self, record: logging.LogRecord) -> None:
        raised = record.exc_info[1] if record.exc_info else None
        for subject in (*(record.args or ()), raised):
            if isinstance(subject, Connect):
                self._has_session, self._sasl_requests = False, 0
            elif isinstance(subject, SASL):
                self._count_sasl_request()
            elif isinstance(subject, socket.gaierror) and isinstance(record.args, tuple):
                self._causes[str(record.args[0])] = f"cannot be resolved: {subject.strerror}."
            elif isinstance(subject, Exception) and (cause := self._explain(subject)):
                self._causes[self._sockets.server] = cause

    def _count_sasl_request(self) -> None:
        """A server without SASL sends empty challenges, and kazoo would answer them for ever."""
        self._sasl_requests += 1
        if self._sasl_requests > _MAX_SASL_REQUESTS:
            self._causes[self._sockets.server] = (
                "does not offer SASL. Configure SASL on the server, or unset zookeeper_sasl."
            )
            self._sockets.hang_up()

    def _explain(self, error: Exception) -> str | None:
        """None if the error says nothing new about the server."""
        if self._sockets.is_open and self._sasl_requests > _MAX_SASL_REQUESTS:
            return None  # We hung up ourselves.
        if isinstance(error, SessionClosedRequireSaslError):
            return (
                "requires a successful SASL login. Check that zookeeper_sasl is set, "
                "and the user and password in zookeeper_credentials."
            )
        if isinstance(error, AuthFailedError) and isinstance(error.__cause__, ConnectionDropped):
            return "closed the connection during the SASL login. Check zookeeper_credentials."
        if isinstance(error, AuthFailedError):
            return (
                "refused the login. Check the user and password in zookeeper_credentials. "
                "For DIGEST-MD5, the server also needs fips-mode=false."
            )
        if not isinstance(error, ConnectionDropped | KazooTimeoutError):
            return None
        if not self._sockets.is_open:
            return _explain_failure_to_open(error.__context__)
        if self._has_session:
            return None  # If the server has a lasting fault, the next attempt will show it.
        if isinstance(error, KazooTimeoutError):
            return "accepts connections, but does not answer."
        return self._explain_early_close()

    def _explain_early_close(self) -> str:
        """A server that has no quorum closes connections in the same way as one that rejects us."""
        if self._uses_tls:
            return (
                "closed the connection after the TLS handshake. Either it wants a client "
                "certificate that it trusts (cert_file in [zookeeper_tls]), or it is not serving."
            )
        return (
            "closed the connection without an answer. Either that port wants TLS "
            "(set [zookeeper_tls]), or the server is not serving."
        )


def _explain_failure_to_open(error: BaseException | None) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"has a certificate that is not trusted: {error.verify_message.rstrip('.')}. "
            "Check ca_file in [zookeeper_tls], and that the certificate names this host."
        )
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return (
            f"broke off the TLS handshake ({getattr(error, 'reason', None) or error.strerror}). "
            "Check that this is its secureClientPort, and whether it wants a client certificate "
            "that it trusts (cert_file in [zookeeper_tls])."
        )
    return f"does not accept connections: {getattr(error, 'strerror', None) or 'timed out'}."
