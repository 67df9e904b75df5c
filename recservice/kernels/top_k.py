"""Keeping the best k of many numbers, by any order, inside a kernel."""

from collections.abc import Callable
from typing import TypeVar

from recservice.kernels.compiler import I64, step_for

_Data = TypeVar("_Data")


def top_by(
    is_better: Callable[[_Data, int, int], bool],
) -> tuple[Callable[[_Data, I64, int, int], int], Callable[[_Data, I64, int], None]]:
    """Two steps over an array `top` of length k, of which `size` places are in use.

    `offer(data, top, size, number)` returns the new size; `finish(data, top, size)` sorts the best
    first. In between, `top` is a heap with its worst number at place 0.
    """

    @step_for(is_better.__name__)
    def sift_down(data: _Data, top: I64, size: int, number: int) -> None:
        at = 0
        while 2 * at + 1 < size:
            child = 2 * at + 1
            child += child + 1 < size and is_better(data, top[child], top[child + 1])
            if is_better(data, top[child], number):
                break
            top[at], at = top[child], child
        top[at] = number

    @step_for(is_better.__name__)
    def offer(data: _Data, top: I64, size: int, number: int) -> int:
        if size < len(top):
            at = size
            while at and is_better(data, top[(at - 1) // 2], number):
                top[at], at = top[(at - 1) // 2], (at - 1) // 2
            top[at] = number
            return size + 1
        if size and is_better(data, number, top[0]):
            sift_down(data, top, size, number)
        return size

    @step_for(is_better.__name__)
    def finish(data: _Data, top: I64, size: int) -> None:
        for last in range(size - 1, 0, -1):
            number, top[last] = top[last], top[0]
            sift_down(data, top, last, number)

    return offer, finish
