"""A private DuckDB with bounded memory, in a temporary folder."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pyarrow as pa

from recservice.cores import usable_cores

_MEMORY_LIMIT = "512MB"
_MAX_THREADS = 4  # Each thread needs its share of the memory.
_PIECE_ROWS = 2**16  # DuckDB gives each piece of an Arrow table to one thread.

# DuckDB's `//` rounds towards zero, which would move times before 1970 forwards.
_FLOOR_DIVIDE = "CREATE MACRO floor_divide(a, b) AS a // b - (a % b < 0)::INTEGER"


@dataclass(frozen=True)
class Database:
    connection: duckdb.DuckDBPyConnection
    scratch: Path

    def query(self, sql: str, batch: pa.Table) -> pa.Table:
        """Run a query that refers to the given table as `batch`. Rows keep their order."""
        pieces = pa.Table.from_batches(batch.to_batches(_PIECE_ROWS), batch.schema)
        self.connection.register("batch", pieces)
        try:
            return self.connection.sql(sql).to_arrow_table()
        finally:
            self.connection.unregister("batch")


@contextmanager
def open_database() -> Iterator[Database]:
    cores = min(pa.cpu_count(), usable_cores())
    pa.set_cpu_count(cores)  # Arrow's own pool, which reads the files, knows nothing of quotas.
    with tempfile.TemporaryDirectory(prefix="recservice-input-") as folder:
        scratch = Path(folder)
        settings: dict[str, str | bool | int | float | list[str]] = {
            "memory_limit": _MEMORY_LIMIT,
            "threads": min(cores, _MAX_THREADS),
            "temp_directory": str(scratch / "spill"),
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "arrow_large_buffer_size": True,
        }
        with duckdb.connect(scratch / "staged.duckdb", config=settings) as connection:
            connection.execute("SET TimeZone = 'UTC'; SET Calendar = 'gregorian'")
            connection.execute("SET enable_progress_bar = false")
            connection.execute(_FLOOR_DIVIDE)
            yield Database(connection, scratch)


def literal(text: str) -> str:
    """The text as a quoted SQL string constant."""
    return "('" + text.replace("'", "''").replace("\0", "' || chr(0) || '") + "')"
