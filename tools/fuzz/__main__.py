"""Give damaged input to the decoders, the file readers, and what opens snapshots and segments.

A crash, a hang or a wrong answer ends the run with a status other than 0. The seed repeats it.
"""

import argparse
import faulthandler
import random
import tempfile
from itertools import islice
from pathlib import Path

from tools.fuzz.targets import TARGETS

_HANG_S = 120  # The first input may have kernels to compile.


def main() -> None:
    parser = argparse.ArgumentParser("python -m tools.fuzz", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS)
    args = parser.parse_args()
    faulthandler.enable()
    for name in args.targets:
        (target, each), accepted = TARGETS[name], 0
        with tempfile.TemporaryDirectory() as folder:
            faulthandler.dump_traceback_later(_HANG_S, exit=True)
            for is_accepted in islice(
                target(random.Random(args.seed), Path(folder)), each * args.rounds
            ):
                faulthandler.dump_traceback_later(_HANG_S, exit=True)
                accepted += is_accepted
        print(
            f"{name}: {accepted:,} accepted, {each * args.rounds - accepted:,} refused", flush=True
        )


if __name__ == "__main__":
    main()
