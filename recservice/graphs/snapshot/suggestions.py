"""One partition of a context's precomputed suggestions of accounts to follow. Immutable.

The hash table `users` maps a user to a range of `rows`, with the best suggestion first. A row
(`ROW`) costs 48 bytes, and a user 15.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from recservice.kernels.compiler import U8, kernel
from recservice.kernels.hash_table import Range, find
from recservice.kernels.memory import Bytes, bytes_of
from recservice.kernels.names import Names
from recservice.storage.array_files import write_file

KIND = "suggestions"
MAX_REASONS = 3
"""The most accounts that a row names as reasons for its suggestion."""
ROW = np.dtype(
    [
        ("account", "<i8"),
        ("score", "<f8"),
        ("count", "<u4"),
        ("named_count", "<u4"),
        ("named", "<i8", MAX_REASONS),
    ]
)


class SuggestionPartition:
    """The arrays of one file, with the algorithm and the parameters that computed them."""

    def __init__(self, arrays: Mapping[str, U8], algorithm: Any, parameters: str = "") -> None:
        self._arrays, self.algorithm, self.parameters = arrays, algorithm, parameters
        self.names = Names.from_arrays(arrays)

    def write(self, path: Path) -> str:
        facts = {"algorithm": self.algorithm, "parameters": self.parameters}
        return write_file(path, KIND, facts, self._arrays)

    def rows_of(self, user: int) -> np.ndarray[Any, Any]:
        """The suggestions for the user with this hash, the best first. Empty if there are none."""
        start, end = _find(bytes_of(self._arrays["users"]), user)
        return self._arrays["rows"].view(ROW)[start:end]


@kernel
def _find(table: Bytes, hashed: int) -> Range:
    """`find` is a step, which Python cannot call."""
    return find(table, hashed)
