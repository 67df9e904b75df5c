"""A learned ranker. It is stored in one file, which holds only numbers and names, and no code."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from recservice.kernels.compiler import F64, U8
from recservice.storage.array_files import write_file

KIND = "ranker"


class Ranker:
    """A logistic regression on asinh(feature / scale). Immutable."""

    def __init__(
        self, arrays: Mapping[str, U8], features: list[str], intercept: float, model: str | None
    ) -> None:
        self._arrays, self.features, self._intercept = arrays, features, intercept
        self.model = model
        """The name of the model of communities that the ranker was trained with, if any."""
        self.scales, self.weights = (
            arrays[name].view(np.float64) for name in ("scales", "weights")
        )

    def write(self, path: Path) -> str:
        facts = {"features": self.features, "intercept": self._intercept, "model": self.model}
        return write_file(path, KIND, facts, self._arrays)

    def scores(self, features: Mapping[str, Any]) -> F64:
        """A score between 0 and 1 for each candidate. `features` has an array for each feature."""
        terms = zip(self.features, self.scales, self.weights, strict=True)
        odds = sum(weight * np.arcsinh(features[name] / scale) for name, scale, weight in terms)
        # The logistic function, in a form that cannot overflow.
        return np.asarray(np.exp(-np.logaddexp(0, -odds - self._intercept)))
