"""A session with ZooKeeper: connecting, logging in, and knowing whether the session is alive."""

import importlib.util
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from kazoo.client import KazooClient
from kazoo.exceptions import KazooException
from kazoo.hosts import collect_hosts
from kazoo.protocol.states import KazooState, KeeperState
from kazoo.retry import KazooRetry
from kazoo.security import make_acl, make_digest_acl

from recservice.cluster.zookeeper.diagnosis import Diagnosis
from recservice.cluster.zookeeper.sockets import SocketHandler
from recservice.errors import InvalidInputError, UnavailableError

_FIRST_CONNECTION_S = 1  # Calls wait this long for the first connection before they fail.
_CLOSE_TIMEOUT_S = 2
_HEARTBEATS_PER_TIMEOUT = 8
# For this share of the timeout after a heartbeat, the session counts as alive. The rest is a margin
# for candidates that are still being sent.
_ALIVE_SHARE = 2 / 3
# A server that is silent for this share of the timeout is left. The rest is for moving the session
# to another server.
_SILENT_SHARE = 1 / 3


class Session:
    """Connects in the background, and reconnects after any loss, for as long as it takes."""

    def __init__(
        self,
        servers: str,
        timeout_s: float,
        login: str | None,
        sasl_mechanism: str | None,
        tls: ssl.SSLContext | None,
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is called whenever a connection is made or lost. It must not block."""
        self.servers, self._timeout_s, self._on_change = servers, timeout_s, on_change
        try:
            self._server_count = len(collect_hosts(servers)[0])
        except ValueError as error:
            raise InvalidInputError(f"zookeeper: {servers!r} is not HOST:PORT: {error}.") from None
        # One server that hangs must not use up the time in which the others could be tried.
        self._sockets = SocketHandler(tls, connect_timeout_s=timeout_s / self._server_count)
        self._diagnosis = Diagnosis(self._sockets, uses_tls=tls is not None)
        self.client = KazooClient(
            servers,
            timeout_s,
            handler=self._sockets,
            logger=self._diagnosis.logger,
            connection_retry=KazooRetry(max_tries=-1, delay=0.05, max_delay=0.5),
            **(_login_options(login, sasl_mechanism) if login else {}),
        )
        self.connection = 0
        """A count of the connections made and lost. Watches do not outlive a connection."""
        self._alive_until = 0.0
        self._unanswered: Any = None
        self._closed = threading.Event()
        self.client.add_listener(self._on_state)
        self._live, self._first_until = (
            self.client.start_async(),
            time.monotonic() + _FIRST_CONNECTION_S,
        )
        self._heartbeat_thread = threading.Thread(
            target=self._send_heartbeats, name="zookeeper", daemon=True
        )
        self._heartbeat_thread.start()

    def _on_state(self, state: str) -> None:
        if state == KazooState.CONNECTED:
            self._diagnosis.note_session()
        self.connection += 1
        self._unanswered = None
        self._on_change()

    def _send_heartbeats(self) -> None:
        while not self._closed.wait(self._timeout_s / _HEARTBEATS_PER_TIMEOUT):
            with suppress(UnavailableError), self.calling():
                self.sync(leave_if_silent=self._server_count > 1)
            # kazoo's loop ends on a refused login, and on an error that it does not know.
            if self.client.client_state == KeeperState.CLOSED and self.connection:
                self.client.start_async()

    def sync(self, leave_if_silent: bool = False) -> None:
        """A round trip to the leader. It updates our server, and proves that the session lives."""
        asked, pending = time.monotonic(), self.client.sync_async("/")
        # While calls keep coming, kazoo notices a frozen server too late to save the session.
        if leave_if_silent and not pending.wait(self._timeout_s * _SILENT_SHARE):
            self._sockets.hang_up()
        self.result(pending)
        self._alive_until = asked + self._timeout_s * _ALIVE_SHARE
        self._diagnosis.note_success()

    def session_epoch(self) -> int | None:
        # A process that was frozen sees from the clock that its session may have expired, before
        # kazoo finds out.
        connection = self.connection
        return (
            connection if self.client.connected and time.monotonic() < self._alive_until else None
        )

    def wait_until_connected(self) -> None:
        """Block until there is a connection, for at most the session's timeout."""
        self._live.wait(self._timeout_s)

    @contextmanager
    def calling(self) -> Iterator[None]:
        """Raises UnavailableError if there is no connection, and in place of kazoo's errors."""
        if not self.connection:
            self._live.wait(max(self._first_until - time.monotonic(), 0))
        # Fail at once, since kazoo would queue the call. kazoo also pings only when idle, so more
        # calls to a silent server would keep it from noticing the silence.
        if not self.client.connected or (self._unanswered and not self._unanswered.ready()):
            raise self._unavailable("cannot be reached")
        try:
            yield
        except KazooException as error:
            raise self._unavailable(f"failed a request with {type(error).__name__}") from None

    def result(self, pending: Any) -> Any:
        """Wait for a request's result. After a timeout, new calls fail until it is answered."""
        connection = self.connection
        try:
            return pending.get(timeout=self._timeout_s * _ALIVE_SHARE)
        except self._sockets.timeout_exception:
            if connection == self.connection:  # A new connection is not to blame.
                self._unanswered = pending
            raise self._unavailable("does not answer") from None

    def _unavailable(self, what: str) -> UnavailableError:
        if causes := self._diagnosis.causes():
            return UnavailableError(f"ZooKeeper at {self.servers} cannot be reached: {causes}")
        return UnavailableError(f"ZooKeeper at {self.servers} {what}.")

    def close(self) -> None:
        self._closed.set()

        def leave() -> None:
            self._heartbeat_thread.join()
            with suppress(KazooException, OSError):
                self.client.stop()
                self.client.close()

        # A server that is silent would hold up the stop. Its timeout ends the session just as well.
        leaving = threading.Thread(target=leave, name="zookeeper", daemon=True)
        leaving.start()
        leaving.join(_CLOSE_TIMEOUT_S)


def _login_options(login: str, sasl_mechanism: str | None) -> dict[str, Any]:
    """kazoo's arguments for logging in, and for keeping new znodes to that login."""
    user, password = login.split(":", 1)
    if not sasl_mechanism:
        acl = make_digest_acl(user, password, all=True)
        return {"auth_data": [("digest", login)], "default_acl": [acl]}
    if not importlib.util.find_spec("puresasl"):
        raise InvalidInputError(
            "zookeeper_sasl needs the Python package pure-sasl. Run `pip install pure-sasl`."
        )
    return {
        "sasl_options": {"mechanism": sasl_mechanism, "username": user, "password": password},
        "default_acl": [make_acl("sasl", user, all=True)],
    }
