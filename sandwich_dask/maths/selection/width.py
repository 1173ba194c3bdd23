"""``lam`` in the terms that users think in: the width of a spike's response, and edf."""

import math
from collections.abc import Callable

import numpy as np

from sandwich_dask.maths.pspline import response
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.selection.lam import log_lam_range


def fwhm(axis: Axis, lam: float) -> float:
    """Full width at half maximum of the response to a spike at the middle sample.

    It is in coordinate units, interpolated linearly between samples. It is infinite where the
    response does not fall to half within the axis.
    """
    if math.isnan(lam):
        return lam
    places, spike = response.spike(axis, lam)
    peak = int(np.argmax(spike))
    half, edges = spike[peak] / 2, []
    for side in (slice(peak, None), slice(peak, None, -1)):
        heights, x = spike[side], places[side]
        if heights.min() > half:
            return math.inf
        i = int(np.argmax(heights <= half))
        edges.append(np.interp(half, heights[[i, i - 1]], x[[i, i - 1]]))
    return float(abs(edges[0] - edges[1]))


def lam_for_fwhm(axis: Axis, width: float) -> float:
    """The ``lam`` whose width comes nearest to ``width``; the caller checks how near."""
    return _solve(axis, lambda lam: fwhm(axis, lam) >= width)


def lam_for_edf(axis: Axis, edf: float) -> float:
    """The ``lam`` whose trace comes nearest to ``edf``."""
    return _solve(axis, lambda lam: bool(response.edf(axis, lam) <= edf))


def _solve(axis: Axis, enough: Callable[[float], bool]) -> float:
    """Bisect, which unlike a faster root finder copes with widths that are infinite."""
    if enough(0.0):
        return 0.0
    low, high = -40.0, -3.0
    while response.is_long(axis, math.exp(high)) and high < 25 and not enough(math.exp(high)):
        low, high = high, high + 3
    if not response.is_long(axis, math.exp(high)):
        low, high = log_lam_range(axis.spectrum.eigenvalues)
        low, high = low - 15, high + 15
    while high - low > 1e-10:
        middle = (low + high) / 2
        low, high = (low, middle) if enough(math.exp(middle)) else (middle, high)
    return math.exp(low)
