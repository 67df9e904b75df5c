"""Top-k selection inside a kernel, with a bounded binary heap and any comparison."""

from collections.abc import Callable

from recservice.kernels.compiler import I64, step_for


def top_by[Data](
    is_better: Callable[[Data, int, int], bool],
) -> tuple[Callable[[Data, I64, int, int], int], Callable[[Data, I64, int], None]]:
    """Make the steps `offer` and `finish`, which select the best k of many integers.

    The integers are usually indexes into `data`, and the step `is_better(data, one, other)`
    compares two of them. The caller provides an array `top` of length k, and tracks `size`, the
    number of its elements in use, from 0:

        size = offer(data, top, size, number)  # For each candidate.
        finish(data, top, size)  # Heapsort: top[:size] is now in order, the best first.

    Until `finish`, `top` is a binary heap with its worst element at index 0. Each `is_better` needs
    a function name of its own, since the steps are named after it (see `step_for`).
    """

    @step_for(is_better.__name__)
    def sift_down(data: Data, top: I64, size: int, number: int) -> None:
        """Replace the heap's root with `number`, and restore the heap's order."""
        at = 0
        while 2 * at + 1 < size:
            child = 2 * at + 1
            child += child + 1 < size and is_better(data, top[child], top[child + 1])
            if is_better(data, top[child], number):
                break
            top[at], at = top[child], child
        top[at] = number

    @step_for(is_better.__name__)
    def offer(data: Data, top: I64, size: int, number: int) -> int:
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
    def finish(data: Data, top: I64, size: int) -> None:
        for last in range(size - 1, 0, -1):
            number, top[last] = top[last], top[0]
            sift_down(data, top, last, number)

    return offer, finish
