"""Release 0.1, taken from the git history and run with this interpreter."""

import os
import subprocess
import sys
from pathlib import Path

from recservice.storage.disk import locked
from tools.servers.java import MissingProgramError

COMMIT = "f9a345b3c377886d3f20270976cd80803ab6c00e"


def old_python():
    """The start of a command in which `recservice` is release 0.1. The first call exports that."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "recservice-releases")
    cache.mkdir(parents=True, exist_ok=True)
    with locked(cache / f"{COMMIT}.lock", wait=True):
        if not (cache / COMMIT).exists():
            _export(cache / COMMIT)
    # Without the safe path, the code in the working directory would be found first.
    return "env", f"PYTHONPATH={cache / COMMIT}", "PYTHONSAFEPATH=1", sys.executable


def _export(folder):
    command = ["git", "archive", COMMIT, "recservice"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        raise MissingProgramError(
            f"Release 0.1 is commit {COMMIT}, so these tests need a clone with the whole history."
        )
    partial = folder.with_suffix(".partial")
    partial.mkdir(exist_ok=True)
    subprocess.run(["tar", "-x", "-C", partial], input=archive.stdout, check=True)
    partial.rename(folder)
