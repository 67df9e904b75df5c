"""A tiny kernel cache that is damaged, shared or read-only, as fresh processes meet it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from recservice.storage.disk import locked
from tests.support import flip_bit

KERNELS = """
from recservice.kernels.compiler import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def double_and_one(x):
    return double(x) + 1
"""
# Prints the results, and how many signatures of each kernel were compiled and not loaded.
CALLS = """
import sys
from tiny import double, double_and_one
exec(sys.argv[1])
print(double_and_one(20), double(1.5), double(2), end=" ")
print(*(len(each.stats.cache_misses) for each in (double, double_and_one)))
"""
ANSWERS = "41 3.0 4"


def start(folder, first="", prefix=()):
    variables = {
        "NUMBA_CACHE_DIR": str(folder / "cache"),
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    return subprocess.Popen(
        [*prefix, sys.executable, "-c", CALLS, first],
        cwd=folder,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """The counts of compiled signatures, and the log's lines."""
    out, errors = process.communicate(timeout=300)
    assert (process.returncode, out[: len(ANSWERS)]) == (0, ANSWERS), errors
    return list(map(int, out.split()[3:])), errors.splitlines()


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny")
    (folder / "tiny.py").write_text(KERNELS)
    assert finish(start(folder)) == ([2, 1], [])
    (folder / "cache").rename(folder / "intact")
    return folder


@pytest.fixture
def folder(compiled):
    shutil.rmtree(compiled / "cache", ignore_errors=True)
    shutil.copytree(compiled / "intact", compiled / "cache")
    return compiled


def file_of(folder, pattern):
    (file,) = folder.glob(f"cache/*/*/tiny.{pattern}")
    return file


DAMAGE = {
    "empty": lambda file: file.write_bytes(b""),
    "cut short": lambda file: os.truncate(file, file.stat().st_size // 2),
    "flipped": lambda file: flip_bit(file, file.stat().st_size // 8),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_files_are_made_anew(folder, damage):
    files = [file_of(folder, "double_and_one-*.nbi"), file_of(folder, "double-*.2.nbc")]
    for file in files:
        DAMAGE[damage](file)
    warnings = [f"{file} is damaged, so its kernel is compiled again." for file in files]
    assert finish(start(folder)) == ([2, 1], warnings)
    assert finish(start(folder)) == ([0, 0], [])


def test_damage_after_the_start_is_found_and_costs_only_its_kernel(folder):
    file = file_of(folder, "double-*.1.nbc")
    counts, log = finish(start(folder, f"open({str(file)!r}, 'w').close()"))
    assert (counts, len(log)) == ([2, 0], 1)


def test_processes_that_add_signatures_at_once_see_no_damage_and_lose_none(folder):
    types = "float32", "int16", "uint8"
    calls = [f"import numpy; assert double(numpy.{each}(3)) == 6" for each in types]
    for process in [start(folder, call) for call in calls]:
        assert finish(process) == ([1, 0], [])
    assert finish(start(folder, "\n".join(calls))) == ([0, 0], [])


def test_a_lock_that_is_never_released_delays_but_does_not_stop(folder):
    shorten = "from recservice.kernels import cache_files; cache_files._LOCK_WAIT_S = 0.1"
    with locked(file_of(folder, "double.lock")):
        assert finish(start(folder, shorten)) == ([0, 0], [])


def test_a_read_only_cache_is_neither_trusted_nor_changed(folder):
    # Root may write anywhere, unless the child gives up that capability.
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if prefix and not shutil.which("setpriv"):
        pytest.skip("As root, this needs setpriv.")
    DAMAGE["empty"](damaged := file_of(folder, "double-*.1.nbc"))
    folders = list((folder / "cache").glob("**/"))
    for each in folders:
        each.chmod(0o555)
    try:
        assert finish(start(folder, prefix=prefix)) == ([2, 1], [])
    finally:
        for each in folders:
            each.chmod(0o755)
    assert damaged.read_bytes() == b""
