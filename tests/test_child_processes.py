"""No process that we start runs a module that lies in the working folder."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# The helper's share takes a minute to compile, so it is stopped once it has imported its modules.
HELPER = """
import pathlib, sys
from recservice.node import compilation
compilation.CACHE_FOLDER = pathlib.Path(sys.argv[1])
helper = compilation._start_helper()
helper.stdin.close()
assert helper.wait() == 0
"""
POOL = """
from recservice.offline.derive.runners import on_processes
assert list(on_processes(2)(abs, [-1, -2])) == [1, 2]
"""


def plant(folder, *modules):
    for name in modules:
        (folder / f"{name}.py").write_text(f"open({str(folder / 'ran')!r}, 'a').write(__name__)")


def python(*args, cwd, **variables):
    others = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTHONSAFEPATH")}
    command = [sys.executable, *map(str, args)]
    done = subprocess.run(
        command, cwd=cwd, env=others | variables, capture_output=True, text=True, timeout=300
    )
    assert not (cwd / "ran").exists()
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("program", [HELPER, POOL], ids=["helper", "pool"])
def test_children_ignore_the_working_folder(tmp_path, program):
    plant(tmp_path, "numba", "multiprocessing", "pickle", "random")
    # Like the installed command, this parent does not pass -P on to its children by itself.
    (tmp_path / "bin").mkdir()
    body = program.replace("\n", "\n    ")
    (tmp_path / "bin/command").write_text(f"if __name__ == '__main__':{body}")
    python(tmp_path / "bin/command", tmp_path, cwd=tmp_path, PYTHONPATH=str(ROOT))


def test_the_command_as_a_module_ignores_the_working_folder(tmp_path):
    plant(tmp_path, "numba", "typer")
    (tmp_path / "follows.csv").write_text("user,influencer\na,b\n")
    python("-m", "recservice", "build", "follows.csv", cwd=tmp_path, PYTHONPATH=str(ROOT))


def test_the_helper_finds_its_parents_checkout(tmp_path):
    shutil.copytree(ROOT / "recservice", tmp_path / "recservice")
    with (tmp_path / "recservice/__init__.py").open("a") as file:
        file.write(f"open({str(tmp_path / 'imports')!r}, 'a').write('x')\n")
    python("-c", HELPER, tmp_path, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert (tmp_path / "imports").read_text() == "xx"
