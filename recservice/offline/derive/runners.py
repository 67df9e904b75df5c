"""Where a job's tasks run: in processes, in threads or on Spark."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TYPE_CHECKING, Any

from recservice.child_processes import starting_children
from recservice.cores import usable_cores
from recservice.errors import UnavailableError

if TYPE_CHECKING:
    from pyspark import SparkContext

Runner = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""A function like `map`, which runs the calls elsewhere and gives their results in order."""


def on_processes(cores: int | None) -> Runner:
    """Run tasks in processes.

    This suits tasks that are mostly short NumPy calls, which hold the GIL and so gain nothing from
    threads.
    """

    def run(task: Callable[[Any], Any], parts: Sequence[Any]) -> Iterator[Any]:
        spawning = multiprocessing.get_context("spawn")
        with starting_children():  # This starts the process that tracks the pool's semaphores.
            pool = ProcessPoolExecutor(usable_cores(cores), spawning, _end_with_parent)
        try:
            with starting_children():  # `map` submits every task at once, which starts the workers.
                results = pool.map(task, parts)
            yield from results
        except BaseException as error:
            for child in multiprocessing.active_children():  # A task may have an hour to go.
                child.terminate()
            if isinstance(error, BrokenProcessPool):
                message = "A worker process died. If memory ran out, try fewer --cores."
                raise UnavailableError(message) from None
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    return run


def _end_with_parent() -> None:
    """Make this worker process exit as soon as its parent does, even if the parent is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def on_threads(cores: int | None) -> Runner:
    """Run tasks in threads. This suits tasks that are mostly kernels, which release the GIL."""

    def run(task: Callable[[Any], Any], parts: Sequence[Any]) -> Iterator[Any]:
        with ThreadPoolExecutor(usable_cores(cores)) as pool:
            yield from pool.map(task, parts)

    return run


def on_spark(spark: SparkContext) -> Runner:
    return lambda task, parts: spark.parallelize(parts, len(parts)).map(task).collect()
