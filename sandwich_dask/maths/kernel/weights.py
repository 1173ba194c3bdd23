"""One axis's kernel smoother as a band. The formulas are in Schucany (2004), sections 1 and 2."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.maths.kernel.shapes import Kernel
from sandwich_dask.maths.linalg.band import Band, FloatArray

LOCAL_POLYNOMIAL = "local-polynomial"
PRIESTLEY_CHAO = "priestley-chao"
GASSER_MUELLER = "gasser-mueller"
METHODS = (LOCAL_POLYNOMIAL, PRIESTLEY_CHAO, GASSER_MUELLER)

Indices: TypeAlias = NDArray[np.intp]

_ALL = slice(None)
# Weights made at a time, so that the work stays in the processor's cache.
_BATCH = 2**15


@dataclass(frozen=True, eq=False)
class Samples:
    """An axis's coordinates in ascending order, ties included."""

    x: FloatArray
    distinct: FloatArray
    rank: Indices  # distinct[rank] is x
    ties: Indices  # how many samples lie at each distinct coordinate

    @classmethod
    def of(cls, x: FloatArray) -> "Samples":
        return cls(x, *np.unique(x, return_inverse=True, return_counts=True))

    def __len__(self) -> int:
        return len(self.x)

    @property
    def span(self) -> float:
        return float(self.x[-1] - self.x[0])

    @cached_property
    def spacing(self) -> float:
        """The typical step between distinct coordinates."""
        return float(np.median(np.diff(self.distinct))) if self.span else 1.0

    @property
    def rounding(self) -> float:
        """How far a difference of coordinates may lie from what was meant."""
        return 4 * math.ulp(max(abs(self.x[0]), abs(self.x[-1])))

    @cached_property
    def is_even(self) -> bool:
        slack = min(self.rounding, 1e-8 * self.spacing)
        return bool(np.all(np.abs(np.diff(self.x) - self.spacing) <= slack))

    @cached_property
    def edges(self) -> FloatArray:
        """The bounds of the stretch that is nearest to each distinct coordinate."""
        return np.concatenate(
            [[-np.inf], self.distinct[:-1] + np.diff(self.distinct) / 2, [np.inf]]
        )

    @cached_property
    def steps(self) -> FloatArray:
        """The step up to each distinct coordinate. The first borrows the second's."""
        steps = np.diff(self.distinct)
        return np.concatenate([steps[:1], steps])

    def radius_holding(self, count: int) -> float:
        """The distance within which every sample finds ``count`` distinct coordinates."""
        x, runs = self.distinct, len(self.distinct) - count + 1
        radius = np.full(len(x), np.inf)
        for place in range(count):
            own = slice(place, place + runs)
            needed = np.maximum(x[own] - x[:runs], x[count - 1 :] - x[own])
            radius[own] = np.minimum(radius[own], needed)
        return float(radius.max())


@dataclass(frozen=True, eq=False)
class LocalSmoother:
    """The estimate at each sample, as weights on the samples in its support."""

    samples: Samples
    kernel: Kernel
    method: str
    degree: int  # zero for the methods that fit no polynomial
    bandwidth: float | FloatArray = math.nan  # one value, or one for each sample

    def at(self, bandwidth: float | FloatArray) -> "LocalSmoother":
        return replace(self, bandwidth=bandwidth)

    @property
    def fewest(self) -> int:
        """How many distinct coordinates every support needs."""
        return 2 if self.method == PRIESTLEY_CHAO else self.degree + 1

    def supports(self, rows: slice = _ALL) -> tuple[Indices, Indices]:
        """For each row, the first sample that has weight, and one past the last."""
        samples, x = self.samples, self.samples.x[rows]
        radius = self.kernel.reach * self._bandwidths(rows)
        # Lest rounding decide the side of a sample on the edge, which only one kernel counts.
        slack = 1e-9 * radius + np.minimum(samples.rounding, 1e-3 * radius)
        radius = radius + slack if self.kernel.name == "uniform" else radius - slack
        if self.method == GASSER_MUELLER:
            own = samples.rank[rows]
            low = np.minimum(np.searchsorted(samples.edges, x - radius, "right") - 1, own)
            high = np.maximum(np.searchsorted(samples.edges, x + radius, "left"), own + 1)
            return np.searchsorted(samples.rank, low), np.searchsorted(samples.rank, high)
        return (
            np.searchsorted(samples.x, x - radius, "left"),
            np.searchsorted(samples.x, x + radius, "right"),
        )

    def width(self) -> int:
        """The most samples that lie in one support."""
        start, stop = self.supports()
        return int((stop - start).max())

    def band(self, order: int = 0, rows: slice = _ALL, columns: slice = _ALL) -> Band:
        """Those ``rows`` of the smoother, or of its derivative, that lie over ``columns``.

        The columns must cover the rows' supports, and each support hold ``fewest`` coordinates.
        """
        n = len(self.samples)
        low, high, _ = columns.indices(n)
        own = np.arange(*rows.indices(n))
        start, stop = self.supports(rows)
        width = int((stop - start).max())
        first = np.minimum(start, high - width)
        values = np.empty((len(own), width))
        alike = np.zeros(len(own), bool)
        if self.samples.is_even and not np.ndim(self.bandwidth):
            alike = (start > 0) & (stop < n) & (own - start == width // 2) & (stop - start == width)
        model = np.flatnonzero(alike)[:1]
        todo = np.concatenate([np.flatnonzero(~alike), model])
        step = max(1, _BATCH // width)
        for part in np.split(todo, range(step, len(todo), step)):
            others = first[part, None] + np.arange(width)
            inside = (others >= start[part, None]) & (others < stop[part, None])
            values[part] = self._weights(own[part], others, inside, order)
        if len(model):
            values[alike] = values[model[0]].copy()
        return Band(first - low, values, high - low)

    def _bandwidths(self, rows: slice | Indices) -> FloatArray:
        # The cap keeps a multiple of the largest float from overflowing.
        every = np.broadcast_to(self.bandwidth, len(self.samples))
        return np.asarray(np.minimum(every[rows], 1e300))

    def _weights(
        self, own: Indices, others: Indices, inside: NDArray[np.bool_], order: int
    ) -> FloatArray:
        samples, kernel = self.samples, self.kernel
        x, h = samples.x[own, None], self._bandwidths(own)[:, None]
        # Tied samples share a weight equally, so that their order does not matter.
        if self.method == GASSER_MUELLER:
            rank, radius = samples.rank[others], kernel.reach * h
            low, high = (np.clip(samples.edges[r] - x, -radius, radius) for r in (rank, rank + 1))
            mass = (kernel.integral(high / h) - kernel.integral(low / h)) * inside
            mass /= samples.ties[rank]
            return np.asarray(mass / mass.sum(axis=1, keepdims=True))
        offsets = (samples.x[others] - x) * inside
        density = kernel.density(offsets / h) * inside
        if self.method == PRIESTLEY_CHAO:
            rank = samples.rank[others]
            return np.asarray(density * samples.steps[rank] / (samples.ties[rank] * h))
        return _local_polynomial(offsets, density, own - others[:, 0], self.degree, order)


def leverages(band: Band, shift: int = 0) -> FloatArray:
    """Each sample's weight in its own estimate. The first row's sample is column ``shift``."""
    rows = np.arange(len(band))
    return np.asarray(band.values[rows, rows + shift - band.first])


def covariances(left: Band, right: Band) -> FloatArray:
    """Row by row, that of two estimates over the same supports, when the noise has variance one."""
    return _dot(left.values, right.values)[:, 0]


def _local_polynomial(
    offsets: FloatArray, density: FloatArray, own: Indices, degree: int, order: int
) -> FloatArray:
    """Weighted least squares in each row, through polynomials orthonormal under its weights.

    The normal equations would square a condition that is already poor at the ends of an axis.
    """
    rows = np.arange(len(offsets))
    root = np.sqrt(density / density.sum(axis=1, keepdims=True))
    scale = np.abs(offsets).max(axis=1, keepdims=True) if degree else 1.0
    u = offsets / scale
    # Each polynomial is held twice: at the samples, times root; and as its coefficients in u.
    polynomials = [(root, np.tile(np.eye(1, degree + 1), (len(rows), 1)))]
    for _ in range(degree):
        values, powers = u * polynomials[-1][0], np.roll(polynomials[-1][1], 1, axis=1)
        # The second round removes what rounding left in the first.
        for earlier, its_powers in 2 * polynomials:
            overlap = _dot(values, earlier)
            values -= overlap * earlier
            powers -= overlap * its_powers
        norm = np.maximum(np.sqrt(_dot(values, values)), 1e-30)
        polynomials.append((values / norm, powers / norm))
    weights = np.zeros_like(root)
    for values, powers in polynomials:
        # Nearly tied coordinates spoil the coefficients, but not the values.
        at_zero = powers[:, order] if order else values[rows, own] / root[rows, own]
        weights += at_zero[:, None] * values
    return np.asarray(weights * root * (math.factorial(order) / scale**order))


def _dot(left: FloatArray, right: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("ij,ij->i", left, right)[:, None])
