"""The posterior variance of a weighted fit, from the weights around each cell alone.

It is that of complete data whose weights all equal an *effective* weight: what a local linear
regression at the cell knows of the level there, over what it would know with weights of 1. So a
cell on the edge of a mask, whose neighbours must fix the slope too, gets far less than their mean.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.pspline.axis import MOST_KNOTS, Axis
from sandwich_dask.maths.weighted.equations import matching_factor, summed_shrinkage
from sandwich_dask.maths.weighted.modes import Tiled

_STEP = 4.0
LEVELS = _STEP ** np.arange(1, -4, -1)  # of the effective weight, over a typical weight
_LEAST = 1e-5
_SAMPLED_SEGMENTS = 256
_TILED_CELLS = 1200
# Tuned on the dense formula: the regression's Gaussian sd over the smoother's cells for each degree
# of freedom, its least sd, and the prior precision of its level, its slopes and its last term.
_SD, _LEAST_SD, _LEVEL, _SLOPE, _BEND = 0.31, 0.45, 0.05, 0.13, 0.85
REACH = 3.3  # in sds

Powers = tuple[int, ...]
Groups = tuple[FloatArray, FloatArray, FloatArray, int]
_known: weakref.WeakKeyDictionary[Axis, dict[tuple[int, int], Groups]] = weakref.WeakKeyDictionary()


class Uniform:
    """The fit of complete data whose weights are all one ``level``, as a product of the axes'.

    ``lam`` gives that product the same edf. ``gain`` turns its variance into the fit's.
    """

    def __init__(
        self, axes: Sequence[Axis], lam: FloatArray, orders: Sequence[int], level: float
    ) -> None:
        most = min(16, int(2 ** (16 / len(axes))))
        groups = map(_grouped_modes, axes, orders, lam / level, [most] * len(axes))
        costs, counts, sizes, spans = zip(*groups, strict=True)
        terms = [value * s for value, s in zip(lam, costs, strict=True)]
        factor = matching_factor(terms, counts, level, 1.0)
        matched = [factor * term for term in terms]
        self.lam = lam * factor
        self.gain = (
            summed_shrinkage(terms, sizes, level) / summed_shrinkage(matched, sizes, 1.0) / level
        )
        edfs = np.array([count @ (1 / (1 + t)) for count, t in zip(counts, matched, strict=True)])
        self.sds = _SD * np.array(spans) / np.maximum(edfs - 1, 1)  # in cells


def at_unit_weight(axes: Sequence[Axis], lam: FloatArray, weight: float) -> FloatArray:
    """The (..., d) ``lam`` that smooths as much at a weight of 1 as ``lam`` does at ``weight``."""
    if weight == 1:
        return lam
    rows = lam.reshape(-1, len(axes))
    return np.reshape([Uniform(axes, row, [0] * len(axes), weight).lam for row in rows], lam.shape)


def effective_weight(
    weights: AnyArray,
    inner: Mapping[int, slice],
    orders: Mapping[int, int],
    typical: float,
    sds: Callable[[int], FloatArray],
    own: bool,
    wanted: Any,
) -> AnyArray:
    """At the part ``inner`` of a box, as a fractional index into ``LEVELS``.

    ``sds`` gives the smoother's, by level. Less weight makes it wider, so a level's estimate stands
    only if it is no lower than that level. A cell's ``own`` weight may be left out. Only cells
    that are ``wanted`` call for a wider look.
    """
    depth: Any = None
    for j in range(int(weights.max() <= typical), len(LEVELS)):
        known = _Regression(inner, orders, sds(j), own)
        ratio = known.of(weights / np.float32(typical), LEVELS[j]) / known.of_ones(weights.shape)
        found = np.log(np.maximum(ratio, _LEAST) / LEVELS[0], dtype="f4") / -math.log(_STEP)
        if depth is None:
            depth = np.maximum(found, 0) if j else found
        else:
            share = np.clip((depth - j + 1) / np.maximum(1 + depth - found, 1e-3), 0, 1)
            depth = depth + share * (found - depth)
        if not ((depth > j + 1e-3) & wanted).any():
            break
    return np.asarray(depth)


class _Regression:
    """What a Gaussian-weighted regression knows of the coefficient that ``orders`` names."""

    def __init__(
        self, inner: Mapping[int, slice], orders: Mapping[int, int], sds: FloatArray, own: bool
    ) -> None:
        self._inner, self._own = inner, own
        widths, target = np.hypot(sds, _LEAST_SD), tuple(orders.values())
        self._steps = [
            np.arange(-math.ceil(REACH * s), math.ceil(REACH * s) + 1) / s for s in widths
        ]
        units = np.eye(len(target), dtype=int)
        priors = {tuple(unit.tolist()): _SLOPE for unit in units}
        for lower in itertools.product(*(range(m + 1) for m in target)):
            priors[lower] = _SLOPE if any(lower) else _LEVEL
        for i in np.flatnonzero(target):
            priors[tuple((target + units[i]).tolist())] = _BEND * float(sds[i] / widths[i]) ** 4
        del priors[target]
        mass = math.prod(float(np.exp(-t * t / 2).sum()) for t in self._steps)
        self._priors = {powers: mass * p for powers, p in priors.items()} | {target: 0.0}

    def of(self, weights: AnyArray, level: float) -> Any:
        axes = list(self._inner)
        sums: dict[Powers, AnyArray] = {(): weights}

        def moment(powers: Powers) -> AnyArray:
            if powers not in sums:
                i = len(powers) - 1
                sums[powers] = self._filtered(moment(powers[:-1]), i, powers[-1], axes[i])
            return sums[powers]

        centre = weights[tuple(self._inner.get(k, slice(None)) for k in range(weights.ndim))]
        return self._eliminated(moment, 0 if self._own else centre, level)

    def of_ones(self, shape: Sequence[int]) -> Any:
        @functools.cache
        def line(i: int, power: int) -> AnyArray:
            k = list(self._inner)[i]
            ones = np.ones([n if axis == k else 1 for axis, n in enumerate(shape)], "f4")
            sums = self._filtered(ones, i, power, k)
            return np.asarray(sums.take([0], k) if np.ptp(sums) < 1e-5 else sums)

        def moment(powers: Powers) -> AnyArray:
            return np.asarray(
                functools.reduce(np.multiply, itertools.starmap(line, enumerate(powers)))
            )

        return self._eliminated(moment, 0 if self._own else 1, 1.0)

    def _filtered(self, array: AnyArray, i: int, power: int, k: int) -> AnyArray:
        t, n, rows = self._steps[i], array.shape[k], self._inner[k]
        kernel = t**power * np.exp(-t * t / 2)
        if n > _TILED_CELLS:
            from scipy.ndimage import correlate1d

            return correlate1d(array, kernel, k, mode="constant")[(slice(None),) * k + (rows,)]  # type: ignore[no-any-return]
        lags = np.arange(n) - np.arange(n)[rows, None] + len(t) // 2
        return Tiled(np.append(kernel, 0)[np.clip(lags, -1, len(t))], array.dtype)(array, k)

    def _eliminated(self, moment: Callable[[Powers], AnyArray], centre: Any, level: float) -> Any:
        """The last pivot of the normal equations."""
        terms = list(self._priors)
        rows = [
            [moment(tuple(map(sum, zip(a, b, strict=True)))) for b in terms[i:]]
            for i, a in enumerate(terms)
        ]
        for row, prior in zip(rows, self._priors.values(), strict=True):
            row[0] = row[0] + np.float32(level * prior)
        while len(rows) > 1:
            top, *rows = rows
            for i, row in enumerate(rows, 1):
                share = top[i] / top[0]
                row[:] = [entry - share * above for entry, above in zip(row, top[i:], strict=True)]
        return rows[0][0] - centre


def _grouped_modes(axis: Axis, order: int, lam: float, most: int) -> Groups:
    """By group of like modes: the eigenvalue, the count, and the derivative's sum of squares.

    Last comes the number of cells that they are of. If the axis has many knots and the smoother
    is narrow, that is only its start, whose spectrum is cheap and much the same.
    """
    known = _known.setdefault(axis, {})
    for knots in sorted({min(axis.knots, _SAMPLED_SEGMENTS), axis.knots}):
        if (order, knots) not in known:
            x = axis.x[: round(knots * axis.spacing) + 1]
            start = axis if knots == axis.knots else replace(axis, x=x, knots=knots, period=None)
            known[order, knots] = _grouped(start, order, most)
        costs, counts, _, _ = groups = known[order, knots]
        if axis.knots > MOST_KNOTS or counts @ (1 / (1 + lam * costs)) > 6:
            break
    return groups


def _grouped(axis: Axis, order: int, most: int) -> Groups:
    rotation, costs = axis.spectrum.rotation, axis.spectrum.eigenvalues
    cubes = np.linspace(0, 1, most, endpoint=False) ** 3 * len(costs)
    starts = np.union1d(cubes.astype(int), np.arange(min(len(costs), most // 4)))
    counts = np.diff(starts, append=len(costs))
    squares = np.sum(axis.basis.evaluate(axis.x, order).gram() @ rotation * rotation, 0)
    sizes = np.add.reduceat(np.maximum(squares, 1e-30), starts)
    return costs[starts + counts // 2], counts.astype(float), sizes, len(axis)
