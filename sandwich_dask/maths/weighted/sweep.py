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
_OBSERVED: Stiffnesses = ((3, 0.02), (20, 3))
_IN_HOLES: Stiffnesses = ((1e-4, 1e-5), (0.1, 0.01))
_THINNING = 0.003  # of a typical weight: the strength that few knots have with no penalty
_LEAST_WEIGHT = 1e-7  # of the least penalty, so that a line with no cell can be solved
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
        return self.variances(ones, ones, [0.0])[0, :, 0]

    @property
    def strength(self) -> float:
        return self.near.lam * strength_of_lam(self.near)

    def variances(
        self, weights: FloatArray, tensions: FloatArray, stiffnesses: Sequence[float]
    ) -> FloatArray:
        """(stiffnesses, rows, lines), from (samples, lines). All lines may share one tension."""
        data, penalty, rows = self._pairs
        size, count = self.near.band.columns, weights.shape[1]
        out, step = np.empty((len(stiffnesses), len(self.rows), count)), max(_BATCH // size, 1)
        for part in (slice(start, start + step) for start in range(0, count, step)):
            tension = tensions[:, part] if tensions.shape[1] > 1 else tensions
            bending = penalty @ tension
            matrices = data @ weights[:, part]
            matrices += bending
            others = data @ tension + bending if any(stiffnesses) else 0
            for found, stiffness in zip(out, stiffnesses, strict=True):
                bands = (matrices + stiffness * others).reshape(size, -1, matrices.shape[1])
                found[:, part] = rows @ inverse_band(bands).reshape(matrices.shape)
        return out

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
    weights: AnyArray, lines: Mapping[int, Line], typical: float, holes: AnyArray | None
) -> FloatArray:
    """Over that of a cell of weight 1. ``holes`` flags the results that are wanted in them."""
    variance = _swept(weights, lines, typical, _OBSERVED)
    if len(lines) == 1:
        return variance
    if not 0.5 < typical < 2:
        # Far from 1, a precision is not linear in the stiffness even where there is no hole.
        equal = _swept(np.full((1,) * weights.ndim, typical), lines, typical, _OBSERVED)
        stretches = [line.near for line in lines.values()]
        exact = variance_at_equal_weights(
            [modes_of(BoxAxis(near.band, near.root, near.lam)).spectrum for near in stretches],
            [line.rows for line in lines.values()],
            [near.lam for near in stretches],
            typical,
        )
        variance *= exact.reshape(equal.shape) / equal
    if holes is not None and holes.any():
        np.copyto(variance, _swept(weights, lines, typical, _IN_HOLES), where=holes)
    return variance


def _swept(
    weights: AnyArray, lines: Mapping[int, Line], typical: float, tuning: Stiffnesses
) -> FloatArray:
    """A derivative's axis comes last, where the solve is exact."""
    sequence = sorted(lines, key=lambda k: (lines[k].order, len(lines[k].near.x) > 2, -lines[k].strength, -k))
    least = _LEAST_WEIGHT * min(typical, *(line.strength for line in lines.values()))
    weights, tensions = np.add(weights, least, dtype=float), np.ones((1,) * weights.ndim)
    scale: Any = 1.0
    for done, k in enumerate(sequence[:-1], 1):
        later = [
            lines[j].strength + _THINNING * typical * (1 - 1 / lines[j].near.axis.spacing)
            for j in sequence[done:]
        ]
        soft, stiff = (
            math.prod(1 + 1 / (1 / (a * strength) + 1 / (b * typical)) for strength in later) - 1
            for a, b in tuning
        )
        complete = lines[k].complete.reshape(-1, *[1] * (weights.ndim - k - 1))
        low, high = complete / _along(lines[k], k, weights, tensions, [soft, stiff])
        # A cell that its own weight pins says nothing of how the holes beside it may bend.
        tensions = 1 + ((high - low) / (stiff - soft) - 1) / (1 + low / (2 * stiff))
        weights, scale = np.maximum(low - tensions * soft, least), scale * complete
    k = sequence[-1]
    return np.asarray(scale * _along(lines[k], k, weights, tensions, [0.0])[0])


def _along(
    line: Line, k: int, weights: FloatArray, tensions: FloatArray, stiffnesses: Sequence[float]
) -> FloatArray:
    """``line.variances`` along axis ``k``, where the arrays may have a length of 1."""
    moved, samples = [np.moveaxis(a, k, 0) for a in (weights, tensions)], len(line.near.x)
    own, tension = (np.broadcast_to(a, (samples, *a.shape[1:])).reshape(samples, -1) for a in moved)
    found = line.variances(own, tension, stiffnesses)
    return np.moveaxis(found.reshape(*found.shape[:2], *moved[0].shape[1:]), 1, k + 1)
