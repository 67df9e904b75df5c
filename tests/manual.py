"""Finds the manual's examples, and runs its commands as a reader would type them."""

import os
import re
import select
import shlex
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from typer.main import get_command

from recservice.cli.main import app
from recservice.limits import DEFAULT_ADDRESS
from tools.processes import free_port

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_TIMEOUT_S = 900  # A first start compiles, perhaps on a busy machine.
_ENDLESS = ("recservice standing tail ", "curl -N ")
_PLACE = re.compile(r"\w+://(?!127\.0\.0\.1:)\S*|[\w.-]+:\d{4,5}\b")


class Block(NamedTuple):
    page: str
    heading: str
    language: str
    text: str

    def __str__(self):
        return f"{self.page}, {self.heading}"


def _blocks_of(page):
    heading = ""
    pattern = r"^#+ ([^\n]*)|^ *```([^\n]*)\n(.*?)^ *```"
    for title, language, text in re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE):
        heading = title or heading
        if not title:
            yield Block(page.name, heading, language, text)


BLOCKS = [block for page in PAGES for block in _blocks_of(page)]


def blocks(language, page=None, heading=None):
    return [
        block
        for block in BLOCKS
        if block.language == language
        and page in (None, block.page)
        and heading in (None, block.heading)
    ]


def commands(block):
    """Those of a shell block, without comments. A quote or a backslash joins lines."""
    found, command = [], ""
    for line in block.text.replace("\\\n", "").splitlines():
        command += re.sub(r"(^|\s+)# .*", "", line) + "\n"
        with suppress(ValueError):
            if shlex.split(command):
                found.append(command.strip())
            command = ""
    assert not command, f"{block}: a quote is not closed"
    return found


def parse(arguments):
    """The context that a command line would run in. Nothing runs."""
    command, context = get_command(app), None
    while hasattr(command, "commands"):
        context = command.make_context(command.name, list(arguments), context)
        _, command, arguments = command.resolve_command(context, arguments)
    return command.make_context(command.name, list(arguments), context)


class Shell(ExitStack):
    """A terminal in a stand-in for a clone. Leaving it kills all that it started.

    The manual's addresses, and the defaults, are swapped for this test's own. An example that
    names any other place is refused, so none reaches a server that the test did not start.
    """

    def __init__(self, folder, kafka=None):
        super().__init__()
        self._folder, self.address = folder, f"127.0.0.1:{free_port()}"
        self._places = {
            DEFAULT_ADDRESS: self.address,
            "0.0.0.0:7470": self.address,
            "127.0.0.1:7471": f"127.0.0.1:{free_port()}",
            "127.0.0.1:9092": kafka,
        }
        self._environment = {
            **{k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")},
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "RECSERVICE_LISTEN": self.address,
            "RECSERVICE_SERVER": self.address,
        }
        self._serving = self._server = None
        for name in ("examples", "proto"):
            (folder / name).symlink_to(ROOT / name)

    def run(self, command):
        """Returns what it printed. One that never ends is stopped after its first line."""
        command = self._localized(command)
        if command.endswith("&"):
            return self._serve(command.removesuffix("&"))
        if command.startswith("export "):
            name = re.match(r"export (\w+)=", command)[1]
            self._environment[name] = self._finish(f'{command}; printf %s "${name}"')
            return ""
        if command.startswith(_ENDLESS):
            return self._first_line(command)
        return self._finish(command)

    def run_python(self, script):
        return self._finish(f"python -c {shlex.quote(self._localized(script))}")

    def _localized(self, text):
        def swap(place):
            assert self._places.get(place[0]), f"{place[0]} is not this test's own, in: {text}"
            return self._places[place[0]]

        return _PLACE.sub(swap, text)

    def _start(self, command, stdout=subprocess.PIPE):
        errors = self.enter_context(tempfile.TemporaryFile("w+", dir=self._folder))  # noqa: SIM115
        child = subprocess.Popen(
            ["bash", "-eo", "pipefail", "-c", command],
            cwd=self._folder,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=errors,
            text=True,
        )
        self.enter_context(child)
        self.callback(child.kill)
        return child, errors

    def _finish(self, command):
        child, errors = self._start(command)
        printed, _ = child.communicate(timeout=_TIMEOUT_S)
        errors.seek(0)
        assert child.returncode == 0, f"{command}\n{printed}{errors.read()}"
        return printed

    def _first_line(self, command):
        child, errors = self._start(f"exec {command}")
        line = select.select([child.stdout], [], [], _TIMEOUT_S)[0] and child.stdout.readline()
        child.kill()
        errors.seek(0)
        assert line, f"{command}\n{errors.read()}"
        return line

    def _serve(self, command):
        """There is one server at a time. It is kept if the next is started in the same way."""
        if command != self._serving:
            if self._server:
                self._server.terminate()
                assert self._server.wait(_TIMEOUT_S) == 0
            self._server, _ = self._start(f"exec {command} >> server.log 2>&1", None)
            self._serving = command
        return ""
