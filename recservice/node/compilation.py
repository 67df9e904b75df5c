"""Running the jobs of `warm_up.py`, so that no caller has to wait for the compiler later.

The compiler uses one core. So on a first start, a helper process takes jobs from the same list, and
fills the kernel cache. A process claims a job by creating a file in that cache.
"""

import gc
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping

from recservice.child_processes import child_variables
from recservice.cores import usable_cores
from recservice.kernels.compiler import CACHE_FOLDER
from recservice.node.warm_up import first_jobs, ingest_jobs, later_jobs


class Compilation:
    """One thread calls `run`. Any thread may read how far it has come.

    A thread that calls a kernel too early compiles it, or waits for whoever is doing so.
    """

    def __init__(self, cores: int | None = None) -> None:
        self._cores, self._stages = cores, (first_jobs(), ingest_jobs(), later_jobs())
        self.can_answer = self.is_done = False

    def run(self) -> None:
        helper = _start_helper() if usable_cores(self._cores) > 1 else None
        for jobs in self._stages:
            _run_unclaimed(jobs)
            # This loads what the helper has compiled, and compiles it if the helper has failed.
            for job in jobs.values():
                job()
            self.can_answer = True
        if helper:
            helper.wait()
        # Freeze the compiler's objects, or each full collection would walk them and stall queries.
        # Collect first, because frozen garbage stays for good, with any snapshot that it refers to.
        gc.collect()
        gc.freeze()
        self.is_done = True

    def waiting_for(self) -> list[str]:
        """What a node's status says until every kernel has been compiled."""
        if self.is_done:
            return []
        names = [name for jobs in self._stages for name in jobs]
        begun = sum(bool(CACHE_FOLDER and (CACHE_FOLDER / name).exists()) for name in names)
        progress = f": step {begun} of {len(names)}" * bool(begun)
        return [f"kernels to compile (slow only the first time{progress})"]


def warm_up() -> None:
    """Compile all but the algorithms that need a model of communities."""
    Compilation().run()


def _run_unclaimed(jobs: Mapping[str, Callable[[], object]]) -> None:
    for name, job in jobs.items():
        if _claim(name):
            job()


def _claim(name: str) -> bool:
    """It succeeds once for each name and cache folder, however many servers start."""
    if CACHE_FOLDER is None:
        return False
    try:
        (CACHE_FOLDER / name).touch(exist_ok=False)
    except OSError:
        return False
    return True


def _start_helper() -> subprocess.Popen[bytes] | None:
    if not _claim("helper"):
        return None
    command, nowhere = [sys.executable, "-m", __name__], subprocess.DEVNULL
    variables = os.environ | child_variables()
    try:
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere, env=variables
        )
    except OSError:
        return None


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _run_unclaimed(first_jobs() | ingest_jobs() | later_jobs())
