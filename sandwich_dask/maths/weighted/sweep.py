"""The posterior variance of a weighted fit, from banded solves along one axis after another.

The precision is ``W - 1 + prod(1 + K)``, where K is an axis's penalty. If the axes still to come
had a single *stiffness* ``prod(1 + K) - 1``, each line would stand alone and could be solved
exactly. Solving at two stiffnesses gives a cell's precision as ``weight + tension * stiffness``,
and those two weigh the next axis's samples and its penalty. The result is exact on one axis, and
for equal weights on any number.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.inverse import inverse_band, pairs
from sandwich_dask.maths.pspline.stretch import Stretch
from sandwich_dask.maths.weighted.box import BoxAxis, modes_of
from sandwich_dask.maths.weighted.posterior import variance_at_equal_weights

# An axis's two stiffnesses, tuned on the dense formula: multiples of its strength, and the
# multiples of a typical weight at which they level off. Far smoother shapes decide in a hole.
Stiffnesses = tuple[tuple[float, float], tuple[float, float]]
_OBSERVED: Stiffnesses = ((4, 0.024), (20, 3))
_IN_HOLES: Stiffnesses = ((1e-4, 1e-5), (0.1, 0.01))
_THINNING = 0.01  # of a typical weight: the strength that few knots have with no penalty
_LEAST_WEIGHT = 1e-7  # of the least penalty, so that a line with no cell can be solved
_WINDOW = 5  # of the weights that count as typical of a cell, in widths to each side
_STEP = 30.0  # between the equal weights at which the estimate is put right
_BATCH = 2**18  # coefficients


@dataclass(frozen=True, eq=False)
class Line:
    """One axis of a box. A derivative of this ``order`` is wanted at the samples ``start:stop``."""

    near: Stretch
    start: int
    stop: int
    order: int

    @cached_property
    def rows(self) -> Band:
        return self.near.at(self.start, self.stop, self.order)

    @cached_property
    def complete(self) -> FloatArray:
        """The variance at weights of 1."""
        ones = np.ones((len(self.near.x), 1))
        return self.variances(ones, ones, 0).ravel()

    @property
    def strength(self) -> float:
        return self.near.lam * strength_of_lam(self.near)

    def variances(self, weights: FloatArray, tensions: FloatArray, k: int) -> FloatArray:
        """Of each line along axis ``k``. The arguments broadcast."""
        data, penalty, rows = self._pairs
        size, samples = self.near.band.columns, len(self.near.x)
        shape = np.moveaxis(weights, k, 0).shape[1:]
        own, tension = (
            np.broadcast_to(np.moveaxis(a, k, 0), (samples, *shape)).reshape(samples, -1)
            for a in (weights, tensions)
        )
        out, step = np.empty((len(self.rows), own.shape[1])), max(_BATCH // size, 1)
        for part in (slice(start, start + step) for start in range(0, own.shape[1], step)):
            matrices = data @ own[:, part]
            matrices += penalty @ tension[:, part]
            found = inverse_band(matrices.reshape(size, -1, matrices.shape[1]))
            out[:, part] = rows @ found.reshape(matrices.shape)
        return np.moveaxis(out.reshape(-1, *shape), 0, k)

    def cut(self, array: FloatArray, k: int) -> FloatArray:
        """The wanted samples of an array that broadcasts."""
        if array.shape[k] == 1:
            return array
        return array.take(np.arange(self.start, self.stop) - self.near.start, k)

    @cached_property
    def _pairs(self) -> tuple[Any, Any, Any]:
        band, root = self.near.band, self.near.root
        width, places = max(band.width, root.width), band.times(np.arange(float(band.columns)))
        rising = np.argsort(places)
        nearest = np.interp(root.first + (root.width - 1) / 2, places[rising], rising)
        homes = Band(
            np.rint(nearest).astype(int), np.full((len(root), 1), self.near.lam), len(band)
        )
        penalty = pairs(root, width).T @ homes.sparse()
        return pairs(band, width).T, penalty, pairs(self.rows, width, mirrored=True)


def strength_of_lam(near: Stretch) -> float:
    """What turns ``lam`` into the penalty on a segment for each sample in it."""
    return float(near.axis.stiffness / near.axis.spacing ** (2 * near.axis.penalty_order))


def swept_variance(
    weights: AnyArray, lines: Mapping[int, Line], overall: float, holes: AnyArray | None
) -> FloatArray:
    """Over that of a cell of weight 1. ``overall`` is a weight typical of the whole array.

    ``holes`` flags the results that are wanted in them.
    """
    least = _LEAST_WEIGHT * min(overall, *(line.strength for line in lines.values()))
    padded = np.add(weights, least, dtype=float)
    if len(lines) == 1:
        [(k, line)] = lines.items()
        return line.variances(padded, np.ones((1,) * weights.ndim), k)
    typical = _typical(weights, lines, overall)
    variance = _swept(padded, lines, typical, _OBSERVED) * _correction(lines, typical, overall)
    if holes is not None and holes.any():
        np.copyto(variance, _swept(padded, lines, typical, _IN_HOLES), where=holes)
    return np.asarray(variance)


def _typical(weights: AnyArray, lines: Mapping[int, Line], overall: float) -> FloatArray:
    """The geometric mean of the weights around each cell, holes aside. It broadcasts."""
    used = weights > 1e-6 * overall  # a robust fit gives its outliers next to none
    logs = np.log(np.where(used, weights, overall) / overall, dtype="f4")
    if np.abs(logs).max() < 1e-6:
        return np.full((1,) * weights.ndim, float(overall))
    from scipy.ndimage import uniform_filter1d

    counts = used.astype("f4")
    for k, line in lines.items():
        axis = line.near.axis
        width = axis.spacing * max(line.strength / overall, 1) ** (0.5 / axis.penalty_order)
        size = 2 * min(round(_WINDOW * width), len(line.near.x)) + 1
        logs, counts = (uniform_filter1d(a, size, k) for a in (logs, counts))
    return np.asarray(overall * np.exp(logs / (np.abs(counts) + 1e-6), dtype=float))


def _correction(lines: Mapping[int, Line], typical: FloatArray, overall: float) -> Any:
    """What makes equal weights exact. Far from 1, a precision is not linear in the stiffness."""
    for k, line in lines.items():
        typical = line.cut(typical, k)
    if not (far := (typical < 1 / 3) | (typical > 3)).any():
        return 1.0
    stretches, rows = zip(*((lines[k].near, lines[k].rows) for k in sorted(lines)), strict=True)
    spectra = [modes_of(BoxAxis(near.band, near.root, near.lam)).spectrum for near in stretches]
    height, total = np.log(typical / overall) / math.log(_STEP), 0
    for level in range(math.floor(height[far].min()), math.ceil(height[far].max()) + 1):
        weight = overall * _STEP**level
        exact = variance_at_equal_weights(spectra, rows, [n.lam for n in stretches], weight)
        equal = np.full((1,) * height.ndim, weight)
        swept = _swept(equal, lines, equal, _OBSERVED)
        total += np.maximum(1 - np.abs(height - level), 0) * exact.reshape(swept.shape) / swept
    return np.where(far, total, 1)


def _swept(
    weights: FloatArray, lines: Mapping[int, Line], typical: FloatArray, tuning: Stiffnesses
) -> FloatArray:
    """A derivative's axis comes last, where the solve is exact, and one with no penalty first."""
    sequence = sorted(
        lines, key=lambda k: (lines[k].order, len(lines[k].near.x) > 2, -lines[k].strength, -k)
    )
    tensions = np.ones((1,) * weights.ndim)
    scale: Any = 1.0
    for done, k in enumerate(sequence[:-1], 1):
        line, later = lines[k], [lines[j] for j in sequence[done:]]
        complete = line.complete.reshape(-1, *[1] * (weights.ndim - k - 1))
        soft, stiff = (_stiffness(later, typical, *multiples) for multiples in tuning)
        low, high = (
            complete / line.variances(weights + tensions * each, tensions * (1 + each), k)
            for each in (soft, stiff)
        )
        soft, stiff, typical = (line.cut(a, k) for a in (soft, stiff, typical))
        # A cell that its own weight pins says nothing of how the holes beside it may bend.
        tensions = 1 + ((high - low) / (stiff - soft) - 1) / (1 + low / (2 * stiff))
        weights, scale = np.maximum(low - tensions * soft, _LEAST_WEIGHT * soft), scale * complete
    return np.asarray(scale * lines[sequence[-1]].variances(weights, tensions, sequence[-1]))


def _stiffness(lines: Sequence[Line], typical: FloatArray, slope: float, ceiling: float) -> Any:
    total: Any = 0
    for line in lines:
        strength = line.strength + _THINNING * (1 - 1 / line.near.axis.spacing) * typical
        total = total + (1 + total) / (1 / (slope * strength) + 1 / (ceiling * typical))
    return total
