"""Scores that trade the residual sum of squares against degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sandwich_dask.maths.linalg.band import FloatArray


class Rule(NamedTuple):
    label: str  # of the log score
    spare: int  # for n cells, the room left is r = n - spare - edf
    cost: Callable[[FloatArray, FloatArray], tuple[FloatArray, FloatArray, FloatArray]]  # of r, n
    inflates: bool = False
    leaves_one_out: bool = False  # the cost only gives a start, and the data is read again


_GCV = Rule("log GCV", 0, lambda r, n: (-2 * np.log(r / n), 2 / r, 2 / r**2), inflates=True)
_AICC = Rule("AICc", 2, lambda r, n: ((a := 2 * (n - 1) / r) - 1, a / r, 2 * a / r**2))
RULES = {"gcv": _GCV, "aicc": _AICC, "cv": _GCV._replace(inflates=False, leaves_one_out=True)}


@dataclass(frozen=True)
class Criterion:
    """``log(score) = log(RSS / n) + cost(inflation * edf)``."""

    name: str = "gcv"
    inflation: float = 1.0

    @property
    def rule(self) -> Rule:
        return RULES[self.name]

    def cost(self, edf: ArrayLike, cells: ArrayLike) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The cost, and its first two derivatives in edf. It is infinite past its pole."""
        n = np.asarray(cells) / self.inflation
        room = n - self.rule.spare - np.asarray(edf, dtype=float)
        feasible = room > 1e-9 * n
        cost, slope, bend = self.rule.cost(np.where(feasible, room, 1.0), n)
        return np.where(feasible, cost, np.inf), slope, bend

    def log_score(self, rss: ArrayLike, edf: ArrayLike, cells: float) -> FloatArray:
        """For positive ``rss``. AICc itself is this logarithm; GCV is its exponential."""
        return np.asarray(np.log(np.asarray(rss) / cells) + self.cost(edf, cells)[0])
