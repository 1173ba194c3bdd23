"""What one axis's smoother does at a given ``lam``, for an axis of any length.

Each answer comes from the spectrum, or from stretches where they are much shorter than the axis.
"""

import numpy as np
from numpy.typing import ArrayLike

from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.pspline.axis import MOST_KNOTS, Axis
from sandwich_dask.maths.pspline.stretch import around, halo

_TOLERANCE = 1e-12
_CHEAP_KNOTS = 256
_RUN = 2**13  # segments in one stretch
_MOST_RUNS = 8  # a longer axis's trace is scaled up from this many


def is_long(axis: Axis, lam: float = 0.0) -> bool:
    """Whether stretches serve better than the spectrum."""
    if axis.knots <= _CHEAP_KNOTS or "spectrum" in vars(axis):
        return False
    return axis.knots > MOST_KNOTS or (lam < 1e7 and 2 * halo(axis, lam, _TOLERANCE) < len(axis))


def rank(axis: Axis) -> int:
    """The most degrees of freedom that a fit can have. A long axis's empty segments are counted."""
    if not is_long(axis):
        return axis.spectrum.rank
    filled = np.count_nonzero(np.diff(axis.outline.first)) + 1
    return min(int(filled) * (axis.degree + 1), axis.basis.distinct, len(axis))


def spike(axis: Axis, lam: float) -> tuple[FloatArray, FloatArray]:
    """Coordinates, and the response there to a spike at the middle sample."""
    middle = len(axis) // 2
    if is_long(axis, lam):
        near = around(axis, lam, middle, middle + 1, halo(axis, lam, _TOLERANCE))
        return near.x, near.band.times(near.solve(near.at(middle, middle + 1).dense()[0]))
    band, spectrum = axis.band, axis.spectrum
    core = band.values[middle] @ spectrum.rotation[band.first[middle] + np.arange(band.width)]
    return axis.x, band.times(spectrum.rotation @ (spectrum.shrinkage(lam) * core))


def leverage(axis: Axis, lam: ArrayLike, order: int = 0) -> FloatArray:
    """The posterior variance over sigma**2 at the samples, of shape ``lam.shape + (n,)``.

    That is the diagonal of S, or with ``order`` the same for a derivative.
    """
    lams = np.asarray(lam, dtype=float)
    if not is_long(axis, np.nanmax(lams, initial=0)):
        band, spectrum = axis.basis.evaluate(axis.x, order) if order else axis.band, axis.spectrum
        return spectrum.leverage(band, lams) + (order and spectrum.unseen_leverage(band, lams))
    found = np.full((*lams.shape, len(axis)), np.nan)
    for index in map(tuple, np.argwhere(~np.isnan(lams))):
        for start, stop in _runs(axis):
            found[index][start:stop] = _posterior(axis, float(lams[index]), start, stop, order)
    return found


def edf(axis: Axis, lam: ArrayLike) -> FloatArray:
    """The trace of S, in the shape of ``lam``. On a very long axis it is a close estimate."""
    lams = np.asarray(lam, dtype=float)
    if not is_long(axis, np.nanmax(lams, initial=0)):
        return axis.spectrum.edf(lams)
    runs = _runs(axis)
    runs = runs[:: -(-len(runs) // _MOST_RUNS)]
    share = sum(stop - start for start, stop in runs) / len(axis)

    def trace(one: float) -> float:
        return one if np.isnan(one) else sum(_posterior(axis, one, *run, 0).sum() for run in runs)

    return np.reshape([trace(one) / share for one in lams.ravel().tolist()], lams.shape)


def _runs(axis: Axis) -> list[tuple[int, int]]:
    step = min(round(_RUN * axis.spacing), 2**18)
    return [(start, min(start + step, len(axis))) for start in range(0, len(axis), step)]


def _posterior(axis: Axis, lam: float, start: int, stop: int, order: int) -> FloatArray:
    reach = halo(axis, lam, 1e-9)
    near = around(axis, lam, start, stop, reach)
    return near.posterior(near.at(start, stop, order), reach)
