"""A model of communities, as it lies in its one file, which every node maps."""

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
LEADERS = 200
"""How many accounts, or items, a community puts forward."""


class Model:
    """Immutable. A column of a vector is a community."""

    def __init__(self, arrays: Mapping[str, U8], most: int, share: float) -> None:
        self._arrays, self.truncation = arrays, Truncation(most, share)
        """Of an interest vector."""
        self.members = VectorIndex.from_arrays("members", arrays)
        """The communities that the most followed accounts belong to: the paper's V."""
        self.interests = VectorIndex.from_arrays("interests", arrays)
        """Of each user, the sum of their influencers' memberships, of length 1: the paper's U."""
        self.influences = VectorIndex.from_arrays("influences", arrays)
        """Of each account, the sum of its followers' interests."""
        self.leaders, self.names = InvertedIndex.from_arrays(arrays), Names.from_arrays(arrays)
        """By influence. Only these have names."""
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
