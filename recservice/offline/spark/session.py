"""Starting Spark, and turning its failures into plain errors. Every job on Spark starts here."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from recservice.child_processes import child_variables
from recservice.errors import InvalidInputError, UnavailableError

if TYPE_CHECKING:
    from pyspark import SparkContext


@contextmanager
def spark_context(job: str, master: str | None = None) -> Iterator[SparkContext]:
    """A SparkContext as spark-submit or Spark's configuration sets it up.

    A session that is already running is used, and is left running. One that starts here is stopped.
    """
    try:
        from py4j.protocol import Py4JError  # type: ignore[import-untyped]
        from pyspark.errors import PySparkException
        from pyspark.sql import SparkSession
    except ImportError:
        raise InvalidInputError(
            "--engine spark needs pyspark. Install it with: pip install pyspark"
        ) from None

    running, builder = SparkSession.getActiveSession(), SparkSession.builder
    try:
        session = running or (builder.master(master) if master else builder).getOrCreate()
    except (Py4JError, PySparkException) as error:
        raise UnavailableError(
            f"Spark did not start: {_cause(error)}. Check --master, and that Java is installed."
        ) from None
    context = session.sparkContext
    if str(context.master).startswith("local") and "PYSPARK_PYTHON" not in os.environ:
        context.pythonExec = sys.executable  # The default, python3, may lack this package.
        context.environment.update(child_variables())
    context.setJobDescription(f"recservice {job}")
    try:
        yield context
    except (Py4JError, PySparkException) as error:
        raise UnavailableError(
            f"The {job} failed on Spark: {_cause(error)}. The executors' logs have more."
        ) from None
    finally:
        if not running:
            session.stop()


def _cause(error: Exception) -> str:
    """One line out of pages of stack traces: a task's Python error, or else Java's error."""
    text = str(error)
    in_python = re.findall(r"^[\w.]*(?:Error|Exception): .*", text.partition("\n\tat ")[0], re.M)
    in_java = re.findall(r"^: (.*)", text, re.M)
    return str((in_python[-1:] or in_java or [text])[0]).strip().rstrip(".")
