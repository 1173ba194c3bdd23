"""A smoothed axis: its samples, basis and penalty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import Band, FloatArray
from sandwich_dask.maths.pspline.basis import SAME_PLACE, Basis
from sandwich_dask.maths.pspline.penalty import curvature, differences
from sandwich_dask.maths.pspline.spectrum import Spectrum, diagonalise

P_SPLINE = "p-spline"
SMOOTHING_SPLINE = "smoothing-spline"
SETTINGS = ("knots", "degree", "penalty_order", "kind", "period")
MOST_KNOTS = 8192  # for a spectrum, which takes O(knots**3) time and O(knots**2) memory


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

    @property
    def outline(self) -> Band:
        """Where B is not zero, which is all that a plan needs. Its values are a placeholder."""
        basis = self.basis
        ones = np.broadcast_to(1.0, (len(self), basis.degree + 1))
        return Band(basis.locate(self.x)[1], ones, basis.size)

    @property
    def order(self) -> int:
        """Of the penalty. With fewer samples, part of its null space would be undetermined."""
        return min(self.penalty_order, len(self), self.basis.distinct)

    @property
    def nullity(self) -> int:
        """How many directions the penalty leaves alone."""
        return 1 if self.period else self.order

    @property
    def most_knots(self) -> int:
        """One for each step between samples. With both ends of a cycle, the last is the first."""
        span = abs(float(self.x[-1] - self.x[0]))
        return len(self) - (self.period is None or span > self.period * (1 - SAME_PLACE))

    @property
    def spacing(self) -> float:
        """Samples in a segment, where most of them lie."""
        return max(self.most_knots / max(self.knots, 1), 1.0) * self.crowding

    @cached_property
    def crowding(self) -> float:
        """How much closer most samples lie than they would if spread evenly: above 1 with gaps."""
        if self.is_even or self._classical:
            return 1.0
        lag = min(256, len(self) // 2)
        usual = float(np.median(np.abs(self.x[lag:] - self.x[:-lag]))) / lag
        return max(self.basis.span / self.most_knots / usual, 1.0)

    @cached_property
    def is_even(self) -> bool:
        """Whether the samples are evenly spaced, but for the rounding of their coordinates."""
        steps = np.diff(self.x)
        return len(steps) < 2 or bool(np.ptp(steps) < 1e-2 * abs(steps[0]))

    @property
    def stiffness(self) -> float:
        """The factor to the ``lam`` that smooths as much with a P-spline's knot at each sample."""
        if self._classical:
            return self.basis.unit**-3
        return float(self.spacing ** (2 * self.penalty_order - 1))

    def root(self, basis: Basis) -> Band:
        """D, whose D'D is the penalty, on this axis's basis or on a part of it."""
        return curvature(basis) if self._classical else differences(basis, self.order)

    @cached_property
    def spectrum(self) -> Spectrum:
        """Costs O(knots**3), on first use."""
        if self.knots > MOST_KNOTS:
            raise InputError(
                f"There would be {self.knots:,} knots on one axis, and here the limit is "
                f"{MOST_KNOTS:,}. Give fewer knots."
            )
        return diagonalise(self.band, self.root(self.basis), self.nullity, self.basis.distinct)

    def same_as(self, other: "Axis") -> bool:
        """Whether the two would have one spectrum."""
        same = all(getattr(self, name) == getattr(other, name) for name in SETTINGS)
        return same and np.array_equal(self.x, other.x)

    @property
    def _classical(self) -> bool:
        return self.kind == SMOOTHING_SPLINE and len(self) > 1
