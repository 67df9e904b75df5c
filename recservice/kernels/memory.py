"""Reading stored bytes where they lie.

Kernels see stored data as `Bytes`, an address and a size, so that mapped files and fresh arrays
are one type, and a nested tuple of them costs no reference counting. Whoever hands `Bytes` to a
kernel must hold on to the array behind them. Loads are little-endian and need no alignment. They
are checked only under `NUMBA_BOUNDSCHECK=1`.
"""

import contextlib
import mmap
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from recservice.kernels.compiler import CHECK_BOUNDS, U8, step, step_for

_T = TypeVar("_T")
_BYTE_POINTER = ir.IntType(8).as_pointer()
_MIN_MMAP_BYTES = 2**20

PADDING = 8
"""Spare bytes after bit-packed data, since every field is read with an 8-byte load."""


class Bytes(NamedTuple):
    address: int
    size: int


NO_BYTES = Bytes(0, 0)


def bytes_of(array: np.ndarray[Any, Any]) -> Bytes:
    return Bytes(array.__array_interface__["data"][0], array.nbytes)


def allocate(size: int) -> U8:
    """Zeroed bytes. Large blocks get their own mapping, so freeing them really returns them."""
    if size < _MIN_MMAP_BYTES:
        return np.zeros(size, np.uint8)
    block = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # Huge pages only make look-ups faster.
            block.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(block, np.uint8)


def _loader(kind: Any, size: int, result: Any) -> Callable[[Bytes, int], Any]:
    def typed(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = builder.inttoptr(args[0], context.get_value_type(kind).as_pointer())
            return context.cast(builder, builder.load(pointer, align=1), kind, result)

        return result(types.int64), generate

    load_from = intrinsic(typed)

    @step_for(str(kind))
    def load(data: Bytes, at: int) -> Any:
        if CHECK_BOUNDS and not 0 <= at <= data.size - size:
            raise IndexError("load out of bounds")
        return load_from(data.address + at)

    return load


load_u8: Callable[[Bytes, int], int] = _loader(types.uint8, 1, types.int64)
load_u32: Callable[[Bytes, int], int] = _loader(types.uint32, 4, types.int64)
load_i64: Callable[[Bytes, int], int] = _loader(types.int64, 8, types.int64)
load_f64: Callable[[Bytes, int], float] = _loader(types.float64, 8, types.float64)


def flatten(value: Any) -> list[int]:
    """The integers of a nested tuple, in the order in which compiled code lays them out."""

    def leaves(part: Any) -> Iterator[int]:
        for field in part:
            if isinstance(field, tuple):
                yield from leaves(field)
            else:
                yield field

    return list(leaves(value))


class StructArray:
    """Nested tuples of one shape, laid out for `struct_readers`. Hold on to it while they read."""

    def __init__(self, structs: Iterable[Any], keep_alive: object = None) -> None:
        """`keep_alive` keeps alive what the rows have only the addresses of."""
        self._keep_alive = keep_alive
        self._array = np.array([number for each in structs for number in flatten(each)], np.int64)
        self.layout = bytes_of(self._array)


def struct_readers(example: _T) -> tuple[Callable[[Bytes], int], Callable[[Bytes, int], _T]]:
    """Steps that count `flatten`ed tuples like `example`, and that read one of them back."""
    size = 8 * len(flatten(example))
    load: Callable[[Bytes, int], _T] = _loader(numba.typeof(example), size, numba.typeof(example))

    @step_for(type(example).__name__)
    def count_structs(structs: Bytes) -> int:
        return structs.size // size

    @step_for(type(example).__name__)
    def read_struct(structs: Bytes, index: int) -> _T:
        return load(structs, index * size)

    return count_structs, read_struct


def _store_intrinsic(_: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[1], builder.inttoptr(args[0], ir.IntType(64).as_pointer()), align=1)

    return types.void(types.int64, types.int64), generate


def _prefetch_intrinsic(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        i32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [_BYTE_POINTER, i32, i32, i32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into every cache level, as data.
        builder.call(function, [builder.inttoptr(args[0], _BYTE_POINTER), i32(0), i32(3), i32(1)])

    return types.void(types.int64), generate


_store: Callable[[int, int], None] = intrinsic(_store_intrinsic)
_prefetch: Callable[[int], None] = intrinsic(_prefetch_intrinsic)


@step
def store_i64(data: Bytes, at: int, value: int) -> None:
    if CHECK_BOUNDS and not 0 <= at <= data.size - 8:
        raise IndexError("store out of bounds")
    _store(data.address + at, value)


@step
def prefetch(data: Bytes, at: int) -> None:
    """Start loading a byte's cache line. It need not lie in bounds."""
    _prefetch(data.address + at)


@step
def load_bits(data: Bytes, at_bit: int, width: int) -> int:
    """An unsigned field of 0 to 56 bits."""
    return (load_i64(data, at_bit >> 3) >> (at_bit & 7)) & ((1 << width) - 1)


@step
def store_bits(data: Bytes, at_bit: int, value: int) -> None:
    """Write a field of up to 56 bits into zeroed memory."""
    store_i64(data, at_bit >> 3, load_i64(data, at_bit >> 3) | (value << (at_bit & 7)))
