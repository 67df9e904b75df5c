"""Real servers as child processes on loopback, for the tests and the benchmark."""

import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

RECSERVICE = (sys.executable, "-m", "recservice")


def free_port() -> int:
    """It is left in TIME_WAIT, so for a minute only a server that asks for it can have it."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        with socket.create_connection(probe.getsockname()):
            probe.accept()[0].close()
        return int(probe.getsockname()[1])


def wait_until(holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError("The server did not get there in time.")
        time.sleep(0.1)


def launch(command: list[str], log: Path) -> subprocess.Popen[bytes]:
    with log.open("a") as out:
        return subprocess.Popen(command, stdout=out, stderr=out)


class Process:
    """A server that can be stopped and started again on the same port. Output goes to `log`."""

    def __init__(self, port: int, log: Path, *command: object) -> None:
        self.port, self.address, self.log = port, f"127.0.0.1:{port}", log
        self._command = list(map(str, command))
        self.start()

    def start(self) -> None:
        self.child = launch(self._command, self.log)
        deadline = time.monotonic() + 180
        while not self._listening():
            if self.child.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"{self._command} did not start:\n{self.log.read_text()}")
            time.sleep(0.01)

    def _listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self) -> int:
        """SIGTERM. Returns the exit status."""
        self.child.terminate()
        try:
            return self.child.wait(60)
        except subprocess.TimeoutExpired as error:
            error.add_note(self.log.read_text())
            raise

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def freeze(self) -> None:
        """Its connections stay open, but it answers nothing until `thaw`."""
        self.child.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.child.send_signal(signal.SIGCONT)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


def start_server(
    snapshots: Path | str,
    data: Path,
    *flags: object,
    command: str = "serve",
    program: Sequence[str] = RECSERVICE,
) -> Process:
    port = free_port()
    places = ["--snapshots", snapshots, "--data", data, "--listen", f"127.0.0.1:{port}"]
    return Process(port, data.with_suffix(".log"), *program, command, *places, *flags)
