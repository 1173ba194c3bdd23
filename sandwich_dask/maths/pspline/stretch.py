"""One axis's smoother on a stretch of its samples, by banded factors and with no spectrum.

The response to a spike falls exponentially. So a stretch with free ends gives the whole axis's
result, except within a *halo* of those ends.
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.transform import BandProduct
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.pspline.basis import Basis

# With no penalty at all, splines that no sample determines would make the equations singular.
_LEAST_LAM = 1e-9
# Past this ratio of the penalty to B'B, a Cholesky factor keeps under three digits of B'B.
_STIFFEST = 1e13


def halo(axis: Axis, lam: float, tolerance: float) -> int:
    """The samples over which a spike's response falls to ``tolerance`` of its peak."""
    spacing, order = axis.spacing, axis.penalty_order
    each = max(lam * axis.stiffness / spacing ** (2 * order), _LEAST_LAM)
    # Samples that lie anywhere in their segments pass a spike on as if they were many.
    on_knots = spacing == 1 and axis.is_even
    segments = math.log(tolerance) / -_decay(axis.degree, order, each, 1 if on_knots else 8)
    samples = math.ceil(max(segments, order + 1) * spacing)
    if not axis.is_even:
        # Where samples crowd, more of them lie within that many segments.
        x = axis.x if axis.x[0] < axis.x[-1] else axis.x[::-1]
        starts = np.arange(0, len(x), -(-len(x) // 4096))
        ahead = np.searchsorted(x, x[starts] + segments * axis.basis.unit) - starts
        samples = max(samples, int(ahead.max()))
    return samples if axis.period else min(samples, len(axis))


@functools.lru_cache(256)
def _decay(degree: int, order: int, lam: float, spacing: int) -> float:
    """The rate at which the response falls from one segment to the next, far from any end.

    ``lam`` is for each sample in a segment. There ``B'B + lam D'D`` is a Toeplitz matrix, whose
    inverse falls as the root of its symbol that lies nearest to the unit circle.
    """
    if lam > 1e4:
        return float(lam ** (-0.5 / order) * math.sin(math.pi / (2 * order)))
    axis = Axis(np.arange(40.0 * spacing + 1), 40, degree, order)
    row = axis.band.gram()[20] / spacing + lam * axis.root(axis.basis).gram()[20]
    rates = np.abs(np.log(np.abs(np.roots(np.trim_zeros(np.where(abs(row) > 1e-14, row, 0))))))
    return float(rates.min(initial=5.0))


@dataclass(frozen=True, eq=False)
class Stretch:
    """The samples ``start:stop`` of an axis. On a cyclic one they may run on past either end."""

    axis: Axis
    lam: float
    start: int
    stop: int

    @cached_property
    def x(self) -> FloatArray:
        axis = self.axis
        turns, index = np.divmod(np.arange(self.start, self.stop), len(axis))
        return np.asarray(
            axis.x[index] + turns * math.copysign(axis.period or 0, axis.x[-1] - axis.x[0])
        )

    @cached_property
    def _part(self) -> tuple[Basis, int]:
        return self.axis.basis.part(self.x.min(), self.x.max())

    @property
    def basis(self) -> Basis:
        return self._part[0]

    @property
    def offset(self) -> int:
        """The place of its first coefficient among the axis's."""
        return self._part[1]

    @cached_property
    def band(self) -> Band:
        """B, at its own samples."""
        return self.basis.evaluate(self.x)

    @cached_property
    def root(self) -> Band:
        return self.axis.root(self.basis)

    def at(self, start: int, stop: int, order: int = 0) -> Band:
        """B, or a derivative, at the axis's samples ``start:stop``."""
        rows = slice(start - self.start, stop - self.start)
        if order:
            return self.basis.evaluate(self.x[rows], order)
        return Band(self.band.first[rows], self.band.values[rows], self.band.columns)

    @cached_property
    def _factor(self) -> FloatArray:
        from scipy.linalg import cholesky_banded

        gram, penalty = self.band.gram_diagonals(), self.root.gram_diagonals()
        scale = gram[0].max() / max(penalty[0].max(), 1e-300)
        if self.lam > _STIFFEST * scale:
            raise InputError(
                f"lam is {self.lam:.3g}, which with {self.axis.knots:,} knots is beyond the "
                "precision of the solver. Leave out knots, or give fewer."
            )
        matrix = np.zeros((max(len(gram), len(penalty)), self.band.columns))
        matrix[: len(gram)] = gram
        matrix[: len(penalty)] += max(self.lam, _LEAST_LAM * scale) * penalty
        return np.asarray(cholesky_banded(matrix[: self.band.columns], True, True, False))

    def solve(self, right: AnyArray, axis: int = 0) -> FloatArray:
        """``(B'B + lam D'D)^-1`` along ``axis``, in float64."""
        from scipy.linalg import cho_solve_banded

        lines = np.moveaxis(right, axis, -1)
        flat = np.ascontiguousarray(lines, float).reshape(-1, lines.shape[-1])
        solved = cho_solve_banded((self._factor, True), flat.T, check_finite=False)
        return np.asarray(np.moveaxis(solved.T.reshape(lines.shape), -1, axis))

    def project(self, values: AnyArray, axis: int = 0) -> FloatArray:
        """``B'`` along ``axis``, in float64."""
        return BandProduct(self.band, transpose=True)(values.astype(float, copy=False), axis)

    def weights(self, rows: Band, centres: AnyArray, reach: int) -> Band:
        """``rows`` of the fit as weights on its samples, within ``reach`` of their ``centres``.

        One solve serves all the spikes that lie a band's width apart. That also folds each row's
        tails into the band, so its weights keep their exact sum.
        """
        comb, first = _comb(len(self.x), np.asarray(centres) - self.start, reach)
        responses = rows.times(self.solve(self.project(comb)))
        return Band(first, _unfolded(responses, first), len(self.x))

    def posterior(self, rows: Band, reach: int) -> FloatArray:
        """``b' (B'B + lam D'D)^-1 b`` for each of ``rows``: at the samples, the diagonal of S."""
        places = rows.indices()
        if self.axis.is_even:
            segments = math.ceil(reach / self.axis.spacing) + rows.width
            comb, _ = _comb(self.band.columns, rows.first, segments)
            pairs = self.solve(comb)[places[:, :, None], places[:, None, :] % comb.shape[1]]
        else:  # in a gap between samples the inverse does not fall off
            low = np.minimum(places[:, :, None], places[:, None, :])
            pairs = _inverse_band(self._factor)[low, abs(places[:, :, None] - places[:, None, :])]
        return np.asarray(np.einsum("ni,nij,nj->n", rows.values, pairs, rows.values))


def _inverse_band(factor: FloatArray) -> FloatArray:
    """``inverse[i, i + j]`` at (i, j), within a Cholesky factor's band: Takahashi's recurrence."""
    width, size = factor.shape
    found, others = [[0.0] * width for _ in range(size + width)], range(1, width)
    for i, column in zip(
        range(size - 1, -1, -1), (factor / factor[0]).T[::-1].tolist(), strict=True
    ):
        row = found[i]
        for j in others:
            row[j] = -sum(column[k] * found[i + min(j, k)][abs(j - k)] for k in others)
        row[0] = factor[0, i] ** -2 - sum(column[k] * row[k] for k in others)
    return np.array(found[:size])


def _comb(length: int, centres: AnyArray, reach: int) -> tuple[FloatArray, AnyArray]:
    """Columns of evenly spread spikes, and where a band about each of ``centres`` starts."""
    width = min(2 * reach + 1, length)
    comb = (np.arange(length)[:, None] % width == np.arange(width)).astype(float)
    return comb, np.clip(centres - reach, 0, length - width)


def _unfolded(responses: FloatArray, first: AnyArray) -> FloatArray:
    width = responses.shape[1]
    return np.take_along_axis(responses, (first[:, None] + np.arange(width)) % width, 1)


def around(axis: Axis, lam: float, start: int, stop: int, reach: int) -> Stretch:
    """The stretch that determines the fit at the samples ``start:stop``."""
    low, high = start - reach, stop + reach
    return Stretch(
        axis, lam, *((low, high) if axis.period else (max(low, 0), min(high, len(axis))))
    )
