"""The B-splines of one axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.maths.linalg.band import Band, FloatArray

# Samples this share of a period from its two ends lie together. It allows for float32 labels.
SAME_PLACE = 3e-7
# This keeps a sample on a knot in one segment, however its coordinate was rounded.
_NUDGE = 1e-9
_ROWS = 2**13  # at a time, as the recurrence takes several times the memory of its result


@dataclass(frozen=True, eq=False)
class Basis:
    """B-splines whose segments end at ``origin + unit * breaks``.

    A cyclic basis is evaluated unrolled, like any other, so that it stays banded. Its last
    ``degree`` coefficients repeat its first.
    """

    origin: float
    unit: float  # the mean length of a segment, in coordinate units
    breaks: FloatArray  # (segments + 1,), from 0 to segments
    degree: int
    cyclic: bool = False

    @classmethod
    def even(
        cls, x: FloatArray, segments: int, degree: int, period: float | None = None
    ) -> "Basis":
        """Equal segments over the range of ``x``, or over one period from its minimum."""
        span = period or float(np.ptp(x))
        if span == 0:
            return cls(float(x[0]), 1.0, np.arange(2.0), 0)
        breaks = np.arange(segments + 1.0)
        return cls(float(x.min()), span / segments, breaks, degree, period is not None)

    @classmethod
    def at_samples(cls, x: FloatArray, period: float | None = None) -> "Basis":
        """Cubic splines with a knot at each of two or more distinct samples."""
        breaks = np.sort(x) - x.min()
        if period is not None:
            breaks = np.append(breaks[breaks < period * (1 - SAME_PLACE)], period)
        unit = float(breaks[-1]) / (len(breaks) - 1)
        return cls(float(x.min()), unit, breaks / unit, 3, period is not None)

    @property
    def segments(self) -> int:
        return len(self.breaks) - 1

    @property
    def size(self) -> int:
        """The number of coefficients, repeats included."""
        return self.segments + self.degree

    @property
    def distinct(self) -> int:
        """The number of coefficients that are free."""
        return self.segments if self.cyclic else self.size

    @property
    def span(self) -> float:
        """The length covered, in coordinate units: the period, if cyclic."""
        return float(self.breaks[-1] * self.unit)

    @cached_property
    def knot_vector(self) -> FloatArray:
        """The full knot vector, in units of ``unit`` from ``origin``."""
        index = np.arange(-self.degree, self.segments + self.degree + 1)
        if self.cyclic:
            turns, within = np.divmod(index, self.segments)
            return np.asarray(self.breaks[within] + turns * self.breaks[-1])
        inside = np.clip(index, 0, self.segments)
        step = np.where(index < 0, self.breaks[1], self.breaks[-1] - self.breaks[-2])
        return np.asarray(self.breaks[inside] + (index - inside) * step)

    def part(self, low: float, high: float) -> tuple["Basis", int]:
        """The splines that reach from ``low`` to ``high``, never cyclic, and the first's index.

        A cyclic basis is unrolled, so the coordinates and the index may lie in any turn.
        """
        turns, within = np.divmod(
            (np.array([low, high]) - self.origin) / self.unit, self.breaks[-1]
        )
        if not self.cyclic:
            turns, within = np.zeros(2), within + turns * self.breaks[-1]
        first, last = self._segment(within) + turns.astype(int) * self.segments
        laps, index = np.divmod(np.arange(first, last + 2), self.segments)
        breaks = self.breaks[index] + laps * self.breaks[-1]
        origin = self.origin + self.unit * breaks[0]
        return Basis(origin, self.unit, breaks - breaks[0], self.degree), int(first)

    def locate(self, x: FloatArray) -> tuple[FloatArray, NDArray[np.intp]]:
        """``x`` in units of ``unit`` from ``origin``, within one turn, and the segment of each."""
        u = (x - self.origin) / self.unit
        if self.cyclic:
            u = u - self.breaks[-1] * np.floor((u + _NUDGE) / self.breaks[-1])
        return u, self._segment(u)

    def _segment(self, u: FloatArray) -> NDArray[np.intp]:
        if self._is_even:
            return np.clip(u + _NUDGE, 0, self.segments - 1).astype(np.intp)
        return np.clip(np.searchsorted(self.breaks, u + _NUDGE, "right") - 1, 0, self.segments - 1)

    @cached_property
    def _is_even(self) -> bool:
        return bool((np.diff(self.breaks) == 1).all())

    def evaluate(self, x: FloatArray, derivative: int = 0) -> Band:
        """The (len(x), size) matrix of the splines, or of a derivative per coordinate unit.

        Past the ends, the outermost polynomial pieces run on.
        """
        first, values = np.empty(len(x), np.intp), np.empty((len(x), self.degree + 1))
        for start in range(0, len(x), _ROWS):
            rows = slice(start, start + _ROWS)
            u, first[rows] = self.locate(x[rows])
            values[rows] = self._values(u, first[rows], derivative)
        return Band(first, values, self.size)

    def _values(self, u: FloatArray, first: NDArray[np.intp], derivative: int) -> FloatArray:
        # De Boor's recurrence, written out because importing scipy.interpolate would take a
        # tenth of a typical job, and its design matrix has no derivatives.
        places, values = self.knot_vector, np.ones((len(u), 1))
        for level in range(1, self.degree + 1):
            right = first[:, None] + self.degree + 1 + np.arange(level)
            low, high = places[right - level], places[right]
            share = values / (high - low)
            values = np.zeros((len(u), level + 1))
            if level > self.degree - derivative:
                values[:, 1:] = share * (level / self.unit)
                values[:, :-1] -= share * (level / self.unit)
            else:
                values[:, 1:] = share * (u[:, None] - low)
                values[:, :-1] += share * (high - u[:, None])
        return values if derivative <= self.degree else 0 * values
