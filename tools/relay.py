"""TCP relays on loopback that can be cut, to part one process from a service."""

import socket
import threading
from contextlib import suppress

_CHUNK_BYTES = 2**20


class Relay:
    """While it is cut, bytes are held up and nobody is told, as when a cable is pulled.

    `servers` is one address, or several with commas between them. Each gets a port of its own.
    """

    def __init__(self, servers: str) -> None:
        targets = [each.rpartition(":") for each in servers.split(",")]
        self._listeners = [socket.create_server(("127.0.0.1", 0)) for _ in targets]
        own_ports = [listener.getsockname()[1] for listener in self._listeners]
        self.address = ",".join(f"127.0.0.1:{port}" for port in own_ports)
        # Kafka tells clients the host and port of each broker, and they would go round the relay.
        self._renamed = {
            _on_the_wire(int(port)): _on_the_wire(own_port)
            for (_, _, port), own_port in zip(targets, own_ports, strict=True)
        }
        self._open = threading.Event()
        self._open.set()
        for listener, (host, _, port) in zip(self._listeners, targets, strict=True):
            server = host, int(port)
            threading.Thread(target=self._accept, args=(listener, server), daemon=True).start()

    def cut(self) -> None:
        self._open.clear()

    def mend(self) -> None:
        self._open.set()

    def sent(self, connection: object, data: bytes) -> None:
        """A subclass can look at what a client sends."""

    def close(self) -> None:
        self.mend()
        for listener in self._listeners:
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
            listener.close()

    def _accept(self, listener: socket.socket, server: tuple[str, int]) -> None:
        with suppress(OSError):
            while True:
                client, _ = listener.accept()
                threading.Thread(target=self._connect, args=(client, server), daemon=True).start()

    def _connect(self, client: socket.socket, address: tuple[str, int]) -> None:
        self._open.wait()
        with client, suppress(OSError), socket.create_connection(address) as server:
            back = threading.Thread(target=self._pass, args=(server, client, True), daemon=True)
            back.start()
            self._pass(client, server, False)
            back.join()

    def _pass(self, source: socket.socket, target: socket.socket, is_reply: bool) -> None:
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(_CHUNK_BYTES):
                for theirs, ours in self._renamed.items() if is_reply else ():
                    data = data.replace(theirs, ours)
                if not is_reply:
                    self.sent(source, data)
                self._open.wait()
                target.sendall(data)
        self._open.wait()
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


def _on_the_wire(port: int) -> bytes:
    return b"127.0.0.1" + port.to_bytes(4)
