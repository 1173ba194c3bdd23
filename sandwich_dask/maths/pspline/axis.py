"""A smoothed axis: its samples, basis and penalty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sandwich_dask.maths.linalg.band import Band, FloatArray
from sandwich_dask.maths.pspline.basis import Basis
from sandwich_dask.maths.pspline.penalty import curvature, differences
from sandwich_dask.maths.pspline.spectrum import Spectrum, diagonalise

P_SPLINE = "p-spline"
SMOOTHING_SPLINE = "smoothing-spline"
SETTINGS = ("knots", "degree", "penalty_order", "kind", "period")


@dataclass(frozen=True, eq=False)
class Axis:
    """Everything about one axis that does not depend on the data or on ``lam``."""

    x: FloatArray  # (n,), strictly monotonic
    knots: int  # segments; 0 for a single sample
    degree: int = 3
    penalty_order: int = 2
    kind: str = P_SPLINE
    period: float | None = None

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def basis(self) -> Basis:
        if self._classical:
            return Basis.at_samples(self.x, self.period)
        return Basis.even(self.x, max(self.knots, 1), self.degree, self.period)

    @cached_property
    def band(self) -> Band:
        """B, the basis at the samples."""
        return self.basis.evaluate(self.x)

    @cached_property
    def spectrum(self) -> Spectrum:
        """Costs O(knots**3), on first use."""
        # Fewer samples than the order would leave part of the null space undetermined.
        order = min(self.penalty_order, len(self), self.basis.distinct)
        root = curvature(self.basis) if self._classical else differences(self.basis, order)
        return diagonalise(self.band, root, 1 if self.period else order, self.basis.distinct)

    def same_as(self, other: "Axis") -> bool:
        """Whether the two would have one spectrum."""
        same = all(getattr(self, name) == getattr(other, name) for name in SETTINGS)
        return same and np.array_equal(self.x, other.x)

    @property
    def _classical(self) -> bool:
        return self.kind == SMOOTHING_SPLINE and len(self) > 1
