"""The smoother of complete data whose weights are all equal, as a product of the axes' own."""

import weakref
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.pspline.axis import MOST_KNOTS, Axis
from sandwich_dask.maths.weighted.equations import matching_factor

_SAMPLED_SEGMENTS = 256
_SD = 0.31  # of a like Gaussian, over the smoother's cells for each degree of freedom

Groups = tuple[FloatArray, FloatArray, int]
_known: weakref.WeakKeyDictionary[Axis, dict[int, Groups]] = weakref.WeakKeyDictionary()


class Uniform:
    """The fit at weights of one ``level``. At weights of 1, its ``lam`` gives the same edf."""

    def __init__(self, axes: Sequence[Axis], lam: FloatArray, level: float) -> None:
        most = min(16, int(2 ** (16 / len(axes))))
        groups = map(_grouped_modes, axes, lam / level, [most] * len(axes))
        costs, counts, spans = zip(*groups, strict=True)
        terms = [value * s for value, s in zip(lam, costs, strict=True)]
        factor = matching_factor(terms, counts, level, 1.0)
        self.lam = lam * factor
        edfs = np.array([n @ (1 / (1 + factor * t)) for n, t in zip(counts, terms, strict=True)])
        self.sds = _SD * np.array(spans) / np.maximum(edfs - 1, 1)  # in cells


def at_unit_weight(axes: Sequence[Axis], lam: FloatArray, weight: float) -> FloatArray:
    """The (..., d) ``lam`` that smooths as much at a weight of 1 as ``lam`` does at ``weight``."""
    if weight == 1:
        return lam
    rows = lam.reshape(-1, len(axes))
    return np.reshape([Uniform(axes, row, weight).lam for row in rows], lam.shape)


def _grouped_modes(axis: Axis, lam: float, most: int) -> Groups:
    """The eigenvalue and the count of each group of like modes, and the cells that they are of.

    If the axis has many knots and the smoother is narrow, those cells are only its start, whose
    spectrum is cheap and much the same.
    """
    known = _known.setdefault(axis, {})
    for knots in sorted({min(axis.knots, _SAMPLED_SEGMENTS), axis.knots}):
        if knots not in known:
            x = axis.x[: round(knots * axis.spacing) + 1]
            start = axis if knots == axis.knots else replace(axis, x=x, knots=knots, period=None)
            known[knots] = _grouped(start, most)
        costs, counts, _ = groups = known[knots]
        if axis.knots > MOST_KNOTS or counts @ (1 / (1 + lam * costs)) > 6:
            break
    return groups


def _grouped(axis: Axis, most: int) -> Groups:
    costs = axis.spectrum.eigenvalues
    cubes = np.linspace(0, 1, most, endpoint=False) ** 3 * len(costs)
    starts = np.union1d(cubes.astype(int), np.arange(min(len(costs), most // 4)))
    counts = np.diff(starts, append=len(costs))
    return costs[starts + counts // 2], counts.astype(float), len(axis)
