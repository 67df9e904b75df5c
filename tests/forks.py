"""The command as a real process, forked from one that has loaded the kernels already.

A fresh interpreter takes over two seconds to get that far, and the tests start hundreds. Those of
the manual, of faults and of the start itself do use fresh ones.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest.mock import patch

from tests import clocks
from tools.processes import RECSERVICE, launch

_ENVIRONMENT = dict(os.environ, AWS_EC2_METADATA_DISABLED="true")
_FORKING = multiprocessing.get_context("forkserver")
_FORKING.set_forkserver_preload(["tests.preloaded"])


@contextmanager
def _as_at_first():
    """The first start launches the forking process, which no test's surroundings may reach."""
    with chdir(Path(__file__).parents[1]), patch.dict(os.environ, _ENVIRONMENT, clear=True):
        yield


def _become(args, environment, folder, files):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    for number, file in enumerate(files, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_APPEND | os.O_CREAT), number)
    if clocks.VARIABLE in environment:
        clocks.install(environment[clocks.VARIABLE])
    sys.argv = ["recservice", *args]
    from recservice.cli.main import main

    main()


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, args, out, errors=None, cwd=None):
        files = [Path(file).absolute() for file in (out, errors or out)]
        surroundings = dict(os.environ), cwd or Path.cwd(), files
        self._process = _FORKING.Process(target=_become, args=(args, *surroundings))
        with _as_at_first():
            self._process.start()
        self.args, self.pid = args, self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if (status := self.poll()) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return status

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run_forked(args, cwd=None):
    with tempfile.TemporaryDirectory() as folder:
        out, errors = Path(folder, "out"), Path(folder, "errors")
        child = Forked(args, out, errors, cwd)
        try:
            status = child.wait(300)
        finally:
            child.kill()
        return subprocess.CompletedProcess(args, status, out.read_text(), errors.read_text())


def launch_forked(command, log):
    """In place of `launch`. A server that is to find other kernels needs a fresh interpreter."""
    has_own_kernels = os.environ.get("NUMBA_CACHE_DIR") != _ENVIRONMENT.get("NUMBA_CACHE_DIR")
    if tuple(command[:3]) != RECSERVICE or has_own_kernels:
        return launch(command, log)
    return Forked(command[3:], log)
