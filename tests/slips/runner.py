"""Put a loaded server through seeded slips, and fail if one of them breaks a promise.

After each slip, the server must give the oracle's answers, or refuse or show a problem that names
the cause. It may never show what is blocked or erased. After the remedy, it must have lost nothing.
"""

import argparse
import logging
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.slips.kinds import KINDS, WEIGHTS
from tests.slips.site import PROBLEM, REFUSED, RIGHT, Site
from tools.servers.java import MissingProgramError
from tools.servers.kafka import Kafka

FAILED = "FAILED"

# A server is replaced after this many slips, before its events outgrow its window.
_SLIPS_PER_SITE = 20
_IN_NAMESPACE = "SLIPS_IN_NAMESPACE"
_UNSHARE = ["unshare", "--map-root-user", "--mount"]


def _has_own_mounts():
    """Start this program again where it may mount a small disk, if the system allows that."""
    if _IN_NAMESPACE not in os.environ and shutil.which("unshare"):
        trial = [*_UNSHARE, "mount", "-t", "tmpfs", "tmpfs", tempfile.gettempdir()]
        if subprocess.run(trial, capture_output=True).returncode == 0:
            os.environ[_IN_NAMESPACE] = "1"
            os.execvp("unshare", [*_UNSHARE, *sys.orig_argv])
    return _IN_NAMESPACE in os.environ


@contextmanager
def _new_site(chance, is_disk_small, kafka):
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        (disk := folder / "disk").mkdir()
        if is_disk_small:
            subprocess.run(["mount", "-t", "tmpfs", "-o", "size=96m", "tmpfs", disk], check=True)
            cleanup.callback(subprocess.run, ["umount", "--lazy", disk])
        site = Site(folder, disk, chance, kafka)
        try:
            site.load()
            yield site
        finally:
            with suppress(AssertionError):  # The slip that caused it has failed already.
                site.stop(kill=True)


def _slip(site, kind):
    """Returns the outcome."""
    started, said = time.monotonic(), []
    try:
        site.send()
        said.extend(KINDS[kind](site))
        site.start_healthy()
    except Exception:
        traceback.print_exc()
        said.append(FAILED)
    print(f"{kind}: {', '.join(said)} ({time.monotonic() - started:.1f} s)", file=sys.stderr)
    return said[-1]


def _order(chance, kinds, count):
    """Every kind comes once, and then they are drawn by their weights."""
    weights = [WEIGHTS.get(kind, 1) for kind in kinds]
    return (chance.sample(kinds, len(kinds)) + chance.choices(kinds, weights, k=count))[:count]


def main():
    parser = argparse.ArgumentParser("make slips", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--slips", type=int, default=500)
    parser.add_argument("--only", nargs="+", choices=KINDS, metavar="KIND", help="%(choices)s")
    args = parser.parse_args()
    logging.disable(logging.WARNING)  # The client warns of each follow that is dated ahead.
    kinds, outcomes, kafka = args.only or list(KINDS), Counter(), None
    if not (is_disk_small := _has_own_mounts()) and "full disk" in kinds:
        print("Left out: full disk. It needs `unshare` and user namespaces.")
        kinds.remove("full disk")
    with ExitStack() as running:
        try:
            if "move to Kafka" in kinds:
                folder = running.enter_context(tempfile.TemporaryDirectory())
                kafka = running.enter_context(Kafka(Path(folder))).address
        except MissingProgramError as error:
            print(f"Left out: move to Kafka. {error}")
            kinds.remove("move to Kafka")
        chance = random.Random(args.seed)
        left = _order(chance, kinds, args.slips)
        while left:
            with _new_site(random.Random(chance.random()), is_disk_small, kafka) as site:
                for kind in left[:_SLIPS_PER_SITE]:
                    outcomes[left.pop(0), outcome := _slip(site, kind)] += 1
                    if outcome == FAILED:
                        break
    columns = RIGHT, PROBLEM, REFUSED, FAILED
    print(f"| Slip | {' | '.join(columns)} |\n|---|---|---|---|---|")
    for kind in kinds:
        print(f"| {kind} | {' | '.join(str(outcomes[kind, each]) for each in columns)} |")
    sys.exit(any(outcome == FAILED for _, outcome in outcomes))


if __name__ == "__main__":
    main()
