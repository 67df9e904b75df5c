"""How hot loops are compiled: `@kernel` if Python calls it, `@step` if only kernels do."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import xxhash
from numpy.typing import NDArray

U8 = NDArray[np.uint8]
I64 = NDArray[np.int64]
F64 = NDArray[np.float64]
Flags = NDArray[np.bool_]

_F = TypeVar("_F", bound=Callable[..., Any])

INT64_MIN = -(2**63)
INT64_MAX = 2**63 - 1

ZERO = cast(int, np.int64(0))
"""To pass to a step or kernel. For a literal 0, Numba would compile it a second time."""

CHECK_BOUNDS = bool(numba.config.BOUNDSCHECK)


def _cache_folder() -> Path | None:
    """A folder for this very source: Numba alone misses edits to steps in other files."""
    digest = xxhash.xxh3_64(str(CHECK_BOUNDS).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"kernels.compiler import" in source or path.name == "limits.py":
            digest.update(source)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    folder = Path(numba.config.CACHE_DIR or Path(home, "recservice"), digest.hexdigest())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None  # Nowhere to write: compile at every start.
    return folder


CACHE_FOLDER = _cache_folder()
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _F, nogil: bool = True) -> _F:
    """Compile on the first call, keep the result on disk, and run without the GIL."""
    options = _OPTIONS | {"nogil": nogil, "cache": CACHE_FOLDER is not None}
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(CACHE_FOLDER)
    try:
        return cast(_F, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = previous


def kernel_with_gil(function: _F) -> _F:
    """A kernel that keeps the GIL, since getting it back would take longer than its work."""
    return kernel(function, nogil=False)


def step(function: _F) -> _F:
    """Compile into the kernels that call it. Python cannot call it.

    A step cannot allocate. In return it counts no references, which would cost more than its work.
    """
    compile_ = numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
    return cast(_F, compile_(function))


def step_for(variant: str) -> Callable[[_F], _F]:
    """`@step` inside a factory. Cached code is linked by name, so each variant needs its own."""

    def compile_variant(function: _F) -> _F:
        function.__qualname__ += f"_{variant}"
        return step(function)

    return compile_variant
