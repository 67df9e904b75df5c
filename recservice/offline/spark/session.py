"""Starting Spark, and telling its failures plainly. Every job on Spark goes through here."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from recservice.errors import InvalidInputError, UnavailableError

if TYPE_CHECKING:
    from pyspark import SparkContext


@contextmanager
def spark_context(job: str, master: str | None = None) -> Iterator["SparkContext"]:
    """As spark-submit or Spark's configuration has it. One that is running already is shared."""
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
    """Out of pages of stack traces: a task's Python error, or else Java's."""
    text = str(error)
    in_python = re.findall(r"^[\w.]*(?:Error|Exception): .*", text.partition("\n\tat ")[0], re.M)
    in_java = re.findall(r"^: (.*)", text, re.M)
    return str((in_python[-1:] or in_java or [text])[0]).strip().rstrip(".")
