"""Small unary calls on a schedule, as bare HTTP/2 frames (RFC 9113).

At thousands of calls a second, grpcio's client takes most of a core and falls behind its schedule.
This reads no status, so it tells an answer from a failure, but not one failure from another.
"""

import gc
import select
import socket
import struct
import time
from collections.abc import Iterator, Sequence

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_DATA, _HEADERS, _RST_STREAM, _SETTINGS, _PING, _GOAWAY, _WINDOW_UPDATE = 0, 1, 3, 4, 6, 7, 8
_END_STREAM, _ACK, _END_HEADERS = 1, 1, 4
_HEAD = struct.Struct(">3sBBI")
_TIMEOUT_S = 30


def _frame(kind: int, flags: int, stream: int, body: bytes) -> bytes:
    return _HEAD.pack(len(body).to_bytes(3), kind, flags, stream) + body


def _call_frames(address: str, path: str, number: int, request: bytes) -> bytes:
    headers = {
        ":method": "POST",
        ":scheme": "http",
        ":path": path,
        ":authority": address,
        "content-type": "application/grpc",
        "te": "trailers",
        "grpc-timeout": f"{_TIMEOUT_S}S",
    }
    # HPACK's literals without indexing, for texts of under 127 bytes.
    block = "".join(f"\0{len(name):c}{name}{len(text):c}{text}" for name, text in headers.items())
    message, stream = struct.pack(">BI", 0, len(request)) + request, 2 * number + 1
    opening = _frame(_HEADERS, _END_HEADERS, stream, block.encode("ascii"))
    return opening + _frame(_DATA, _END_STREAM, stream, message)


class _Connection:
    def __init__(self, link: socket.socket) -> None:
        self._link, self._unread = link, bytearray()
        self.answered: set[int] = set()
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        window = _frame(_WINDOW_UPDATE, 0, 0, (2**30).to_bytes(4))  # For all of a run's answers.
        link.sendall(_PREFACE + _frame(_SETTINGS, 0, 0, b"") + window)

    def ended_calls(self) -> Iterator[int]:
        """Reads once. A call may end twice, by trailers and by a reset."""
        if not (received := self._link.recv(2**20)):
            raise ConnectionError("The server closed the connection.")
        self._unread += received
        for kind, flags, stream, body in self._whole_frames():
            if kind == _DATA:
                self.answered.add(stream // 2)
            elif kind == _RST_STREAM or (kind == _HEADERS and flags & _END_STREAM):
                yield stream // 2
            elif kind in (_SETTINGS, _PING) and not flags & _ACK:
                self._link.sendall(_frame(kind, _ACK, 0, body if kind == _PING else b""))
            elif kind == _GOAWAY:
                raise ConnectionError(f"The server ended the connection: {body!r}")

    def _whole_frames(self) -> Iterator[tuple[int, int, int, bytes]]:
        while len(self._unread) >= _HEAD.size:
            length, kind, flags, stream = _HEAD.unpack_from(self._unread)
            if len(self._unread) < (end := _HEAD.size + int.from_bytes(length)):
                return
            yield kind, flags, stream, bytes(self._unread[_HEAD.size : end])
            del self._unread[:end]


def answer_millis(address: str, path: str, requests: Sequence[bytes], per_s: float) -> list[float]:
    """Sends each request once. Returns the answered ones' times, from when they were due."""
    calls = [_call_frames(address, path, *each) for each in enumerate(requests)]
    host, _, port = address.rpartition(":")
    ended_s: dict[int, float] = {}
    gc.disable()
    with socket.create_connection((host, int(port)), _TIMEOUT_S) as link:
        connection, started, sent = _Connection(link), time.perf_counter(), 0
        while len(ended_s) < len(calls):
            now_s = time.perf_counter() - started
            if (due := min(int(now_s * per_s) + 1, len(calls))) > sent:
                link.sendall(b"".join(calls[sent:due]))
                sent = due
            if sent == len(calls) or select.select([link], [], [], sent / per_s - now_s)[0]:
                for number in connection.ended_calls():
                    ended_s.setdefault(number, time.perf_counter() - started)
    return [1000 * (ended_s[number] - number / per_s) for number in connection.answered]
