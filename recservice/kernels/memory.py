"""Raw memory access for kernels: loads, stores, bit fields, prefetching and arrays of structs.

Kernels see stored data as `Bytes`, which is only an address and a size. So mapped files and arrays
in memory have one type, and a nested tuple of `Bytes` needs no reference counting. By convention,
such a tuple is called a *layout*, and the object that owns the memory has it as `.layout`. Whoever
passes a layout to a kernel must keep that owner alive.

Loads are little-endian, take an offset in bytes, and need no alignment. Their bounds are checked
only under `NUMBA_BOUNDSCHECK=1`.
"""

import contextlib
import mmap
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from recservice.kernels.compiler import CHECK_BOUNDS, U8, step, step_for

_BYTE_POINTER = ir.IntType(8).as_pointer()
_MIN_MMAP_BYTES = 2**20

PADDING = 8
"""Spare bytes after bit-packed data, since every field is read with an 8-byte load."""


class Bytes(NamedTuple):
    """A raw pointer and a size in bytes. It does not keep the memory alive."""

    address: int
    size: int


NO_BYTES = Bytes(0, 0)


def bytes_of(array: np.ndarray[Any, Any]) -> Bytes:
    return Bytes(array.__array_interface__["data"][0], array.nbytes)


def allocate(size: int) -> U8:
    """Zeroed bytes. A large block gets its own mmap, so that freeing it returns it to the OS."""
    if size < _MIN_MMAP_BYTES:
        return np.zeros(size, np.uint8)
    block = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # Huge pages are only an optimization.
            block.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(block, np.uint8)


def _loader(kind: Any, size: int, result: Any) -> Callable[[Bytes, int], Any]:
    """Make a step that loads a value of the Numba type `kind`, and casts it to `result`.

    `size` is the value's size in bytes, for the bounds check.
    """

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
    """Nested tuples of integers, all of one shape, packed like a C array of structs. Immutable.

    Each integer takes 8 bytes. This passes any number of layouts to a kernel as one `Bytes`, which
    the kernel reads with the steps from `struct_readers`. Keep the array alive while kernels run.
    """

    def __init__(self, structs: Iterable[Any], keep_alive: object = None) -> None:
        """`keep_alive` is whatever owns the memory that the structs point to."""
        self._keep_alive = keep_alive
        self._array = np.array([number for each in structs for number in flatten(each)], np.int64)
        self.layout = bytes_of(self._array)


def struct_readers[T](example: T) -> tuple[Callable[[Bytes], int], Callable[[Bytes, int], T]]:
    """Make the steps `count(structs)` and `read(structs, index)` for a `StructArray`'s layout.

    `example` is any tuple of the structs' type. Its values are ignored.
    """
    size = 8 * len(flatten(example))
    load: Callable[[Bytes, int], T] = _loader(numba.typeof(example), size, numba.typeof(example))

    @step_for(type(example).__name__)
    def count_structs(structs: Bytes) -> int:
        return structs.size // size

    @step_for(type(example).__name__)
    def read_struct(structs: Bytes, index: int) -> T:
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
        # The flags mean: for a read, into every level of cache, and data rather than code.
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
    """Software prefetch: start loading the cache line at an offset, which may be out of bounds."""
    _prefetch(data.address + at)


@step
def load_bits(data: Bytes, at_bit: int, width: int) -> int:
    """Read an unsigned bit field of `width` bits, from 0 to 56."""
    return (load_i64(data, at_bit >> 3) >> (at_bit & 7)) & ((1 << width) - 1)


@step
def store_bits(data: Bytes, at_bit: int, value: int) -> None:
    """Write a bit field of up to 56 bits. The field's memory must be zero."""
    store_i64(data, at_bit >> 3, load_i64(data, at_bit >> 3) | (value << (at_bit & 7)))
