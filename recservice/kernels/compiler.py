"""The decorators that compile hot loops with Numba, and the array types that kernels take.

Use `@kernel` for a function that Python calls or that allocates, and `@step` for a helper that is
inlined into kernels. The other decorators trade a little speed for a shorter first start.
"""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
import xxhash
from numba.core import event
from numpy.typing import NDArray

from recservice.kernels.cache_files import guard_cache

U8 = NDArray[np.uint8]
I64 = NDArray[np.int64]
F64 = NDArray[np.float64]
Flags = NDArray[np.bool_]


INT64_MIN = -(2**63)
INT64_MAX = 2**63 - 1

ZERO = cast(int, np.int64(0))
"""A zero whose type is int64, to pass to a step or kernel.

Numba gives each integer literal a type of its own, so a plain 0 would compile the callee a second
time. `CONSTANT + ZERO` does the same for other constants.
"""

CHECK_BOUNDS = bool(numba.config.BOUNDSCHECK)


def _cache_folder() -> Path | None:
    """The folder for compiled code, named by a hash of all kernels' source. None if unwritable.

    Numba checks only a kernel's own file for changes, so it would miss an edit to a step or a
    constant in another file.
    """
    digest = xxhash.xxh3_64(str(CHECK_BOUNDS).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"kernels.compiler import" in source or path.name in ("limits.py", "cache_files.py"):
            digest.update(source)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    folder = Path(numba.config.CACHE_DIR or Path(home, "recservice"), digest.hexdigest())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None  # Kernels are then compiled at every start.
    return folder


CACHE_FOLDER = _cache_folder()
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LIGHTLY_OPTIMIZED: set[Callable[..., Any]] = set()


class _OptimizationLevels(event.Listener):  # type: ignore[misc]
    """Sets Numba's level of optimization for each function, as that function is compiled.

    Numba has only one setting for it, but compiles in one thread at a time.
    """

    def __init__(self) -> None:
        self._usual, self._outer = numba.config.OPT, list[Any]()

    def on_start(self, compiling: Any) -> None:
        self._outer.append(numba.config.OPT)
        is_light = compiling.data["dispatcher"].py_func in _LIGHTLY_OPTIMIZED
        numba.config.OPT = type(self._usual)(min(self._usual, 1)) if is_light else self._usual

    def on_end(self, compiling: Any) -> None:
        numba.config.OPT = self._outer.pop()


event.register("numba:compile", _OptimizationLevels())


def kernel[F: Callable[..., Any]](function: F, nogil: bool = True) -> F:
    """Compile on the first call, cache the machine code on disk, and run without the GIL."""
    options = _OPTIONS | {"nogil": nogil, "cache": CACHE_FOLDER is not None}
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(CACHE_FOLDER)
    try:
        dispatcher = numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = previous
    if CACHE_FOLDER and dispatcher is not function:  # NUMBA_DISABLE_JIT leaves it as it is.
        guard_cache(dispatcher)
    return cast(F, dispatcher)


def kernel_with_gil[F: Callable[..., Any]](function: F) -> F:
    """`@kernel` for a function so short that taking the GIL back would cost more than its work."""
    return kernel(function, nogil=False)


def branchy_kernel[F: Callable[..., Any]](function: F) -> F:
    """`@kernel` for a function that mostly branches and calls others, and has no long loop.

    Unrolling and vectorizing its loops would only take time to compile, so that is left out.
    """
    _LIGHTLY_OPTIMIZED.add(function)
    return kernel(function)


def step[F: Callable[..., Any]](function: F) -> F:
    """Inline the function into the kernels that call it. Python cannot call it.

    A step is compiled without Numba's runtime, so it cannot allocate. In return it does no
    reference counting of arrays, which would cost more than the step's own work.
    """
    return _without_runtime(function, forceinline=True)


def subroutine[F: Callable[..., Any]](function: F) -> F:
    """`@step` for a large function with several callers. Each copy would take time to compile."""
    return _without_runtime(function, forceinline=False)


def _without_runtime[F: Callable[..., Any]](function: F, forceinline: bool) -> F:
    _LIGHTLY_OPTIMIZED.add(function)  # It is optimized again in each kernel that calls it.
    compile_ = numba.njit(forceinline=forceinline, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
    return cast(F, compile_(function))


def step_for[F: Callable[..., Any]](variant: str) -> Callable[[F], F]:
    """`@step` for a closure that a factory makes several variants of.

    Numba links cached code by function name, so each variant needs a name of its own.
    """

    def compile_variant(function: F) -> F:
        function.__qualname__ += f"_{variant}"
        return step(function)

    return compile_variant
