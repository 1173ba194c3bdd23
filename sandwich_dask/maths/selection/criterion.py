"""Scores that trade the residual sum of squares against degrees of freedom."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sandwich_dask.maths.linalg.band import FloatArray


@dataclass(frozen=True)
class Criterion:
    """``log(score) = log(RSS / n) + cost(edf)``."""

    name: str = "gcv"  # "gcv", "aicc", or "cv", which starts from GCV's choice
    inflation: float = 1.0  # multiplies edf in GCV

    def cost(
        self, edf: ArrayLike, cells: float | FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The cost, and its first two derivatives in edf. It is infinite past its pole."""
        edf = np.asarray(edf, dtype=float)
        room = cells - 2 - edf if self.name == "aicc" else cells / self.inflation - edf
        feasible = room > 1e-9 * cells
        room = np.where(feasible, room, 1.0)
        if self.name == "aicc":
            scale = 2 * (cells - 1)
            cost, slope, bend = 1 + 2 * (edf + 1) / room, scale / room**2, 2 * scale / room**3
        else:
            cost, slope, bend = -2 * np.log(room * self.inflation / cells), 2 / room, 2 / room**2
        return np.where(feasible, cost, np.inf), slope, bend

    def log_score(self, rss: ArrayLike, edf: ArrayLike, cells: float) -> FloatArray:
        """For positive ``rss``. AICc itself is this logarithm; GCV is its exponential."""
        return np.asarray(np.log(np.asarray(rss) / cells) + self.cost(edf, cells)[0])
