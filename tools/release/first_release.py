"""Release 0.1, taken from the git history and installed in an environment of its own."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from recservice.storage.disk import locked
from tools.servers.java import MissingProgramError

COMMIT = "f9a345b3c377886d3f20270976cd80803ab6c00e"

_PYTHON = "python3.14"  # That release does not run on a later one.


def old_python() -> tuple[str, ...]:
    """The start of a command in which `recservice` is release 0.1. The first call installs that."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "recservice-releases")
    cache.mkdir(parents=True, exist_ok=True)
    with locked(cache / f"{COMMIT}.lock", wait=True):
        if not (installed := cache / COMMIT / "installed").exists():
            _install(cache / COMMIT)
            installed.touch()
    # Otherwise the code in the working directory, or on the path, would be found first.
    return "env", "-u", "PYTHONPATH", "PYTHONSAFEPATH=1", str(cache / COMMIT / "bin" / "python")


def _install(environment: Path) -> None:
    if not shutil.which(_PYTHON):
        raise MissingProgramError(f"Release 0.1 needs {_PYTHON}.")
    command = ["git", "archive", COMMIT]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        raise MissingProgramError(
            f"Release 0.1 is commit {COMMIT}, so it needs a clone with the whole history."
        )
    with tempfile.TemporaryDirectory() as source:
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        subprocess.run([_PYTHON, "-m", "venv", "--clear", environment], check=True)
        pip = [environment / "bin" / "pip", "install", "-q", "-c", "constraints.txt", "."]
        subprocess.run(list(map(str, pip)), cwd=source, check=True)
