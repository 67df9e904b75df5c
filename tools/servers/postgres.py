"""PostgreSQL, set up for logical replication."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tools.processes import free_port, wait_until
from tools.servers.java import MissingProgramError

USER = DATABASE = "postgres"


def _programs() -> Path:
    """The folder with the server's programs. Debian keeps them off the PATH."""
    if on_path := shutil.which("initdb"):
        return Path(on_path).resolve().parent
    if installed := sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")):
        return installed[-1].parent
    raise MissingProgramError("PostgreSQL's initdb and postgres are not installed.")


class Postgres(ExitStack):
    """A new, empty server on loopback that asks for no password. Leaving it deletes its data."""

    def __init__(self, log: Path, *flags: str) -> None:
        """`flags` are more settings, such as `--shared_buffers=1GB`."""
        super().__init__()
        self._programs, self.port = _programs(), free_port()
        self.url = f"postgresql://{USER}@127.0.0.1:{self.port}/{DATABASE}"
        # PostgreSQL refuses to run as root, and another user cannot enter root's test folders.
        owner = "nobody" if os.geteuid() == 0 else None
        with ExitStack() as started:
            folder = started.enter_context(tempfile.TemporaryDirectory(prefix="postgres-"))
            if owner:
                shutil.chown(folder, owner)
            output = started.enter_context(log.open("a"))

            def launch(program: str, *arguments: str) -> subprocess.Popen[bytes]:
                command = [str(self._programs / program), "-D", folder, *arguments]
                return subprocess.Popen(
                    command, user=owner, cwd=folder, stdout=output, stderr=output
                )

            if launch("initdb", "-U", USER, "--auth=trust", "--no-sync", "-E", "UTF8").wait():
                raise RuntimeError(f"initdb failed:\n{log.read_text()}")
            server = launch(
                "postgres",
                f"--port={self.port}",
                "--listen_addresses=127.0.0.1",
                "--unix_socket_directories=",
                "--wal_level=logical",
                "--fsync=off",
                "--timezone=UTC",
                *flags,
            )
            started.callback(server.wait)
            started.callback(server.send_signal, signal.SIGQUIT)  # SIGKILL would leave children.
            wait_until(lambda: server.poll() is not None or not self._psql("").returncode)
            if server.poll() is not None:
                raise RuntimeError(f"PostgreSQL did not start:\n{log.read_text()}")
            self.push(started.pop_all())

    def sql(self, script: str) -> list[tuple[str, ...]]:
        """Run statements in one session, and return the rows that they select."""
        done = self._psql(script)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return [tuple(line.split("|")) for line in done.stdout.splitlines()]

    def _psql(self, script: str) -> subprocess.CompletedProcess[str]:
        flags = ["--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--set=ON_ERROR_STOP=1"]
        command = [str(self._programs / "psql"), *flags, self.url]
        return subprocess.run(command, input=script, capture_output=True, text=True)
