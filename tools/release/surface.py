"""Check the public surface against its listing, or add what is new to the listing."""

import argparse
import sys
import tempfile
from collections.abc import Collection
from pathlib import Path

import recservice
from recservice.cli.main import app
from tools.release.commands import command_facts
from tools.release.facts import Fact, broken
from tools.release.outputs import OUTPUTS, output_facts
from tools.release.python_names import python_facts
from tools.release.settings import client_facts, settings_facts
from tools.release.web import metric_facts, route_facts

LISTING = Path(__file__).parents[2] / "tests/release/surface.txt"

_HEAD = "# Written by `make record-surface`. A line is never changed: see docs/compatibility.md."


def current_facts() -> set[Fact]:
    return {
        *command_facts(app),
        *settings_facts(),
        *client_facts(),
        *route_facts(),
        *metric_facts(),
        *python_facts(recservice),
    }


def guard(listing: Path, current: Collection[Fact], record: bool = False) -> str | None:
    """What is wrong, if anything. With `record`, new facts are added unless an old one broke."""
    lines = listing.read_text().splitlines() if listing.exists() else []
    recorded = {Fact.parse(line) for line in lines if line and not line.startswith("#")}
    if lost := broken(recorded, current):
        return _listed("These no longer hold, so callers of a release would break", lost)
    if record:
        listing.write_text("\n".join([_HEAD, *map(str, sorted({*recorded, *current})), ""]))
    elif new := {*current} - recorded:
        return _listed("These are new. To keep them for good, run `make record-surface`", new)
    return None


def _listed(title: str, facts: Collection[Fact]) -> str:
    return "\n  ".join([f"{title}:", *map(str, sorted(facts))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", action="store_true", help="Add what is new.")
    is_recording = parser.parse_args().record
    wrong = guard(LISTING, current_facts(), is_recording)
    if is_recording and not wrong:  # These need the kernels, so a test checks them, not `lint`.
        with tempfile.TemporaryDirectory() as folder:
            wrong = guard(OUTPUTS, output_facts(Path(folder)), record=True)
    sys.exit(wrong)
