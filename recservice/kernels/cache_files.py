"""Keeping damaged files of the kernel cache away from Numba, which would run whatever they hold.

For each kernel, Numba writes an index (`.nbi`), and a file of machine code (`.nbc`) for each
signature. Both are pickles, and `pickle` ignores any bytes after a pickle's end. So each file is
*sealed* with a checksum at its end as soon as Numba has written it, and is verified just before
Numba reads it. An index that Numba rewrites is a new file, which is sealed in its turn.

A lock file for each kernel keeps other processes from meeting a file that is yet to be sealed. It
also keeps two processes from giving the same file name to different signatures.
"""

import fcntl
import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import xxhash

from recservice.errors import DamagedFileError

_SEAL_FORMAT = b"recservice-seal-1"
_SEAL_BYTES = len(_SEAL_FORMAT) + xxhash.xxh3_64().digest_size
# The lock's holder may have been suspended. To go on without the lock risks compiling twice.
_LOCK_WAIT_S = 60
_LOCK_POLL_S = 0.02

# Numba compiles in one thread at a time. A thread that waited for its turn while it held a lock
# file could deadlock, so threads take turns here first.
_compiling = threading.RLock()
_held_locks: set[Path] = set()

logger = logging.getLogger(__name__)


def guard_cache(dispatcher: Any) -> None:
    """Make a function that Numba caches verify its files before each load, and seal new ones."""
    load_or_compile, function = dispatcher.compile, dispatcher.py_func
    folder = Path(dispatcher.stats.cache_path)
    # Numba's file names begin with this name and a hyphen.
    name = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
    name = name.replace("<", "").replace(">", "")

    def compile_guarded(signature: Any) -> Any:
        if signature in dispatcher.signatures:
            return load_or_compile(signature)  # It is in memory, so no file is read.
        with _compiling, _locked_if_possible(folder / f"{name}.lock"):
            verified = _verify_or_delete(_files_of(folder, name))
            try:
                return load_or_compile(signature)
            finally:
                for file, inode in _files_of(folder, name).items():
                    if verified.get(file) != inode:  # Numba replaces a file by a rename.
                        _seal(file)

    dispatcher.compile = compile_guarded


def _files_of(folder: Path, name: str) -> dict[Path, int]:
    """A kernel's index and its files of machine code, each with its inode number."""
    files = {}
    with suppress(FileNotFoundError), os.scandir(folder) as entries:  # The cache may be deleted.
        for entry in entries:
            if entry.name.startswith(f"{name}-") and entry.name.endswith((".nbi", ".nbc")):
                files[Path(entry.path)] = entry.inode()
    return files


def _verify_or_delete(files: dict[Path, int]) -> dict[Path, int]:
    """Return a kernel's files if all are intact. Otherwise delete them all, and return none.

    They go together, because a new index could give an old file's name to another signature.
    """
    damaged = next((file for file in files if not _is_intact(file)), None)
    if damaged is None:
        return files
    try:
        for file in files:
            file.unlink(missing_ok=True)
    except OSError as error:
        raise DamagedFileError(
            f"{damaged} is damaged, and cannot be replaced: {error.strerror}. "
            "Delete its folder, or set NUMBA_CACHE_DIR to another folder."
        ) from None
    logger.warning("%s is damaged, so its kernel is compiled again.", damaged)
    return {}


def _seal_for(content: bytes) -> bytes:
    return _SEAL_FORMAT + xxhash.xxh3_64_digest(content)


def _is_intact(file: Path) -> bool:
    try:
        data = file.read_bytes()
    except OSError:
        return False
    return data[-_SEAL_BYTES:] == _seal_for(data[:-_SEAL_BYTES])


def _seal(file: Path) -> None:
    """If this fails, the file counts as damaged, and the next process makes it anew."""
    if not _is_intact(file):  # A kernel that calls itself has sealed its files already.
        with suppress(OSError), file.open("r+b") as opened:
            opened.write(_seal_for(opened.read()))


@contextmanager
def _locked_if_possible(path: Path) -> Iterator[None]:
    """Hold an `flock` on the file, unless the file system has none or the wait is too long.

    The caller holds `_compiling`, and may hold this lock already.
    """
    with ExitStack() as held:
        if path not in _held_locks:
            _held_locks.add(path)
            held.callback(_held_locks.remove, path)
            with suppress(OSError):
                _wait_for_lock(held.enter_context(path.open("a")).fileno())
        yield


def _wait_for_lock(descriptor: int) -> None:
    deadline = time.monotonic() + _LOCK_WAIT_S
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(_LOCK_POLL_S)
    return None
