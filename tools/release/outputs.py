"""What the commands print with `--json`, and their exit statuses, found by running them."""

import json
import math
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from recservice import Client
from recservice.cli.main import app
from tools.processes import RECSERVICE, start_server, wait_until
from tools.release.commands import command_facts
from tools.release.facts import Fact

Run = Callable[[list[str], Path], subprocess.CompletedProcess[str]]
"""From a command's arguments and the folder to run it in."""

OUTPUTS = Path(__file__).parents[2] / "tests/release/outputs.txt"

_INPUTS = OUTPUTS.parent / "samples/0.1.0/inputs"
_MORE_INPUTS = {
    "records.jsonl": '{"user": "a", "item": "b"}\n{"user": "a", "influencer": "b"}\n',
    "untidy.csv": "user,item\notter,river\nheron,\n",
    "items.csv": "id,author,tags\nriver,heron,news\n,heron,news\n",
    "accounts.csv": "id,unlisted\nnobody,true\n",
    "shown.csv": "user,item,variant,time\notter,river,salsa,2024-01-01\n",
}
_OFFLINE = (
    "build follows.csv --partitions 1",
    "derive circle-of-trust --cores 1",
    "derive real-graph interactions.csv",
    "derive communities --communities 2 --cores 1",
    "derive ranker --cores 1",
    "derive who-to-follow --cores 1",
    "snapshots list",
    "snapshots rollback 6",
    "snapshots prune --keep 1",
    "preview records.jsonl",
    "preview records.jsonl --context follows",
    "evaluate follows.csv --events events-1.csv --only-items --holdout 0.4 --users 2",
    "evaluate --impressions shown.csv --outcomes events-1.csv",
)
_CHANGES = (
    "publish untidy.csv --skip-bad-rows",
    "publish events-1.csv --wait",
    "publish live-follows.csv --context follows",
    "publish items.csv --items --skip-bad-rows --wait",
    "publish accounts.csv --accounts --wait",
    "erase --item nothing",
)
_QUESTIONS = (
    "recommend otter",
    "proof otter river",
    "proof otter --account heron",
    "similar-items river",
    "who-to-follow otter",
    "similar-users otter",
    "circle-of-trust otter",
    "affinity otter --item river",
    "community-vector --user otter",
    "describe-community 0",
    "check-visibility otter --item river --account heron",
    "bad-records",
    "bad-records --catalog items",
    "standing list",
    "standing show in-json",
    "standing tail in-json --stop-at-end",
    "standing backtest in-json.toml",
)
_ENDINGS = {
    "a flag that does not exist": "build follows.csv --no-such-flag",
    "a missing operand": "build",
    "a file that does not exist": "build nothing.csv",
    "a bad row": "build untidy.csv --columns user,influencer --header",
    "a check that passes": "serve --check",
    "a check that fails": "serve --check --data follows.csv",
}
_KEYED_BY_DATA = (".skipped", ".made_from", ".rows")
_KINDS = {dict: "an object", list: "a list", str: "a string", bool: "a boolean"}


def run_afresh(args: list[str], folder: Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run([*RECSERVICE, *args], cwd=folder, capture_output=True, text=True)


def key_facts(subject: str, value: Any, depth: float = math.inf, path: str = "") -> Iterator[Fact]:
    """As in `output build .input.rows: holds a number`."""
    kind = "null" if value is None else _KINDS.get(type(value), "a number")
    yield Fact(f"{subject} {path or '.'}", "holds", kind)
    if depth and isinstance(value, list):
        for each in value:
            yield from key_facts(subject, each, depth, f"{path}[]")
    elif depth and isinstance(value, dict):
        for key, each in value.items():
            name = "*" if path.endswith(_KEYED_BY_DATA) else key
            yield from key_facts(subject, each, depth - 1, f"{path}.{name}")


class _Terminal:
    """Notes the facts of each command that it runs."""

    def __init__(self, folder: Path, run: Run) -> None:
        self._folder, self._run = folder, run
        flags = (fact.subject.removeprefix("command recservice ") for fact in command_facts(app))
        self._names = {flag.removesuffix(" --json") for flag in flags if flag.endswith(" --json")}
        self.untried, self.facts = set(self._names), set[Fact]()

    def note_keys(self, line: str, depth: float = math.inf) -> None:
        done = self._run([*line.split(), "--json"], self._folder)
        if done.returncode:
            raise RuntimeError(f"`{line}` exited with {done.returncode}:\n{done.stderr}")
        [name] = (each for each in self._names if f"{line} ".startswith(f"{each} "))
        self.untried.discard(name)
        for text in done.stdout.splitlines() if name == "standing tail" else [done.stdout]:
            self.facts.update(key_facts(f"output {name}", json.loads(text), depth))

    def note_exit(self, case: str, line: str) -> None:
        self.note_status(case, self._run(line.split(), self._folder).returncode)

    def note_status(self, case: str, status: int) -> None:
        self.facts.add(Fact(f"exit on {case}", "is", str(status)))


def output_facts(folder: Path, run: Run = run_afresh) -> set[Fact]:
    """`folder` is empty."""
    shutil.copytree(_INPUTS, folder, dirs_exist_ok=True)
    for name, text in _MORE_INPUTS.items():
        (folder / name).write_text(text)
    (folder / "snapshots").mkdir()
    terminal = _Terminal(folder, run)
    with start_server(folder / "snapshots", folder / "data") as server:
        there = f"--server {server.address}"
        terminal.note_exit("the status of a server that is not ready", f"status {there}")
        terminal.note_status("SIGTERM to a server", server.stop())
        terminal.note_exit("a server that is away", f"recommend otter {there}")
        for line in _OFFLINE:
            terminal.note_keys(line)
        for case, line in _ENDINGS.items():
            terminal.note_exit(case, line)
        server.start()
        _call(terminal, server.address)
    if terminal.untried:
        raise RuntimeError(f"Add {', '.join(sorted(terminal.untried))} to the lines in {__file__}.")
    return terminal.facts


def _call(terminal: _Terminal, address: str) -> None:
    """Of a protobuf message, the outermost keys tell which it is. buf guards the rest."""
    there = f"--server {address}"
    with Client(address) as client:
        client.wait_until_ready(1800)  # A first start compiles.
        for line in ("status", "standing add in-json.toml"):
            terminal.note_keys(f"{line} {there}", depth=1)
        for line in _CHANGES:
            terminal.note_keys(f"{line} {there}")
        wait_until(lambda: client.get_standing_query("in-json").candidates_emitted)
    for line in _QUESTIONS:
        terminal.note_keys(f"{line} {there}", depth=1)
    terminal.note_keys(f"standing remove in-json {there}")
    terminal.note_exit("a call that is refused", f"recommend otter --graph nothing {there}")
