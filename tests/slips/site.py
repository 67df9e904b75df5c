"""One real server with its folders, and the judgement of what it does after a slip."""

import os
import re
import shutil
import time
from contextlib import contextmanager

from recservice import Client, RecServiceError
from tests import clocks
from tests.forks import Forked, run_forked
from tests.slips.world import World
from tools.processes import free_port

SETTINGS = """
[graphs.engagements]
max_events = 2000
max_age = "1d"
[graphs.posts]
[contexts.follows]
[contexts.blocks]
excluding = true
[erasures]
"""

RIGHT, PROBLEM, REFUSED = "right", "wrong, with a problem", "refused"

_PATIENCE_S = 60
_NOTICE_S = 10  # How long a server may take to show a problem.
# How long a server must go on saying why it is not ready, before that counts as a refusal.
_SETTLE_S = 0.5


class BrokenPromiseError(AssertionError):
    pass


def require(condition, message):
    if not condition:
        raise BrokenPromiseError(message)


class Site:
    """`disk` holds the data folder, and `folder` everything else."""

    def __init__(self, folder, disk, chance, kafka):
        self.folder, self.disk, self.chance, self.kafka = folder, disk, chance, kafka
        self.data, self.snapshots = disk / "data", folder / "snapshots"
        self.world, self.clock = World(chance, self.snapshots), clocks.Clock(folder / "clock")
        self.process = self.client = None
        self._log = folder / "server.log"
        os.environ[clocks.VARIABLE] = str(self.clock.path)

    def load(self):
        self.start_healthy()
        self.client.add_standing_query({"name": "any", "min_influencers": 3, "trigger": {}})
        self.send(700)

    def send(self, events=20):
        errors = self.world.send(self.client, events)
        require(not errors, f"It refuses to publish, though it should be able to: {errors}")

    def _arguments(self, settings, flags):
        (file := self.folder / "settings.toml").write_text(settings)
        self._address = f"127.0.0.1:{free_port()}"
        places = ["--snapshots", self.snapshots, "--data", self.data, "--listen", self._address]
        return list(map(str, ["serve", *places, "--config", file, *flags]))

    def _start(self, arguments, cause=None):
        """Returns why the server refuses, or "" once it is ready. `cause` ends the wait early."""
        self._log.write_text("")
        self.process, deadline = Forked(arguments, self._log), time.monotonic() + _PATIENCE_S
        said = ""
        while self.process.poll() is None and time.monotonic() < deadline:
            if self.client is None and "listening" in self._log.read_text().lower():
                self.client = Client(self._address, timeout_s=20)
            if status := self.client and self._status():
                if status.ready:
                    return ""
                said = " ".join([*status.problems, *status.waiting_for])
                if cause and re.search(cause, said):
                    settle_s = _SETTLE_S if status.problems else _NOTICE_S / 2
                    deadline = min(deadline, time.monotonic() + settle_s)
            time.sleep(0.02)
        return said if self.process.poll() is None else self._log.read_text()

    def _status(self):
        try:
            return self.client.status()
        except RecServiceError:
            return None

    def stop(self, kill=False):
        if self.client:
            self.client.close()
        if self.process:
            self.process.kill() if kill else self.process.terminate()
            self.process.wait(_PATIENCE_S)
            log = self._log.read_text()
            require("Traceback" not in log, f"The server logged a traceback:\n{log}")
        self.process = self.client = None

    def stop_somehow(self):
        self.stop(kill=self.chance.random() < 0.5)

    def dismiss_gaps(self):
        """After a kill, a window that shrinks may leave the standing query with a true gap."""
        for file in self.data.glob("graphs/*/set-aside.sqlite*"):
            file.unlink()

    def start_healthy(self):
        """Start with the right settings. Nothing may have been lost, and no problem may be left."""
        self.stop()
        refusal = self._start(self._arguments(SETTINGS, []))
        require(not refusal, f"After the remedy, the server refuses: {refusal}")
        self.require_healthy()

    def require_healthy(self):
        require(self.world.compare(self.client) == ([], True), "The remedy left wrong answers.")
        deadline = time.monotonic() + _PATIENCE_S / 4
        while problems := self.client.status().problems:
            require(time.monotonic() < deadline, f"The remedy left problems: {problems}")
            time.sleep(0.05)

    def start_and_judge(self, cause, settings=SETTINGS, flags=()):
        """Rehearse and start the stopped server. `cause` is a pattern for what names the slip."""
        arguments = self._arguments(settings, flags)
        check = run_forked([*arguments, "--check"])
        require("Traceback" not in check.stderr, f"--check gave a traceback:\n{check.stderr}")
        if refusal := self._start(arguments, cause if check.returncode else None):
            require(re.search(cause, refusal), f"The refusal does not say {cause}: {refusal}")
            require(check.returncode, f"--check passed, but the start was refused: {refusal}")
            return REFUSED
        return self.judge(cause)

    def judge(self, cause):
        """A server may take a moment to notice a problem, but may never reveal anything."""
        deadline = time.monotonic() + _NOTICE_S
        while True:
            try:
                revealed, is_right = self.world.compare(self.client)
                require(not revealed, f"It shows what is blocked or erased: {set(revealed)}")
                if is_right:
                    return RIGHT
                outcome, said = PROBLEM, ""
            except RecServiceError as error:
                outcome, said = REFUSED, str(error)
            said += " ".join(self.client.status().problems)
            if re.search(cause, said):
                return outcome
            require(time.monotonic() < deadline, f"It is {outcome}, and not {cause}: {said!r}")
            time.sleep(0.1)

    @contextmanager
    def restored_afterwards(self):
        """Back up the folders of the stopped server, and put them back after the block."""
        pairs = [
            (each, self.folder / f"{each.name}.backup") for each in (self.data, self.snapshots)
        ]
        for folder, backup in pairs:
            shutil.copytree(folder, backup)
        yield
        self.stop()
        for folder, backup in pairs:
            shutil.rmtree(folder, ignore_errors=True)
            shutil.move(backup, folder)
