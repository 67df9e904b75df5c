"""A SimClusters model of communities. It is stored in one file, which every node maps."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from recservice.kernels.compiler import I64, U8
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.names import Names
from recservice.kernels.sparse import Truncation
from recservice.kernels.vectors import VectorIndex
from recservice.storage.array_files import write_file

KIND = "communities"
TOP_PER_COMMUNITY = 200
"""How many of its top accounts, or items, a community offers as candidates."""


class Model:
    """Three `VectorIndex`es in which each column is a community, and an inverted index. Immutable.

    An entry of a vector costs 8 bytes, and an entry of the inverted index 16.
    """

    def __init__(self, arrays: Mapping[str, U8], most: int, share: float) -> None:
        self._arrays, self.truncation = arrays, Truncation(most, share)
        """`truncation` says how many of its values an interest vector keeps."""
        self.members = VectorIndex.from_arrays("members", arrays)
        """For each of the most followed accounts, its communities: V in the SimClusters paper."""
        self.interests = VectorIndex.from_arrays("interests", arrays)
        """For each user, the sum of their influencers' memberships, scaled to length 1: U there."""
        self.influences = VectorIndex.from_arrays("influences", arrays)
        """For each account, the sum of its followers' interests."""
        self.leaders, self.names = InvertedIndex.from_arrays(arrays), Names.from_arrays(arrays)
        """`leaders` lists each community's most influential accounts. Only those have names."""
        self.count = len(self.leaders.floors)

    @classmethod
    def of(
        cls,
        indexes: Mapping[str, VectorIndex],
        leaders: InvertedIndex,
        names: Names,
        truncation: Truncation,
    ) -> Self:
        arrays = leaders.to_arrays() | names.to_arrays()
        for name, index in indexes.items():
            arrays |= index.to_arrays(name)
        return cls(arrays, *truncation)

    @cached_property
    def sizes(self) -> I64:
        """How many members each community has."""
        return np.bincount(self.members.vectors.matrix.columns, minlength=self.count)

    def write(self, path: Path) -> str:
        return write_file(path, KIND, self.truncation._asdict(), self._arrays)
