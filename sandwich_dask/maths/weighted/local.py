"""The coefficients of one box of a local fit that has missing cells, weights or outliers."""

import math
from collections.abc import Mapping

import numpy as np

from sandwich_dask.errors import ConvergenceWarning, warn
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.linalg.transform import BandProduct, banded_h
from sandwich_dask.maths.pspline.stretch import Stretch, halo
from sandwich_dask.maths.weighted.box import BoxAxis, solve_box
from sandwich_dask.maths.weighted.equations import CUTOFF, TOLERANCE

_ROBUST_ROUNDS = 4


def coefficients(
    values: AnyArray,
    weights: AnyArray,
    stretches: Mapping[int, Stretch],
    sigma: float,
    robust: bool,
    coarse: AnyArray | None,
) -> AnyArray:
    """``weights`` are zero at holes. ``coarse``, if given, stands for the data deep inside them."""
    if coarse is not None:
        values, weights = _anchored(values, weights, stretches, coarse)
    axes = {k: BoxAxis(near.band, near.root, near.lam) for k, near in stretches.items()}
    # An error of a tenth of the fit's own standard error adds 1% to its variance.
    share = max(TOLERANCE, math.sqrt(math.prod(map(_leverage, stretches.values()))) / 10)
    # Data with no noise is solved to its own precision.
    tolerance = max(share * np.nan_to_num(sigma), 1e-6 * float(np.abs(values).max()))
    found = solve_box(values, weights, axes, tolerance)
    products = {k: BandProduct(near.band, values.dtype) for k, near in stretches.items()}
    for _ in range(_ROBUST_ROUNDS if robust and sigma > 0 else 0):
        fitted = banded_h(products, found.coefficients)
        sizes = np.square(values - fitted) * weights / (CUTOFF * sigma) ** 2
        found = solve_box(values, weights * np.square(1 - np.fmin(sizes, 1)), axes, tolerance)
    if found.error > tolerance:
        warn(
            "The solver for missing cells stopped short of its tolerance in a part of the array. "
            "Smooth more, or give more even weights.",
            ConvergenceWarning,
        )
    return found.coefficients


def _leverage(near: Stretch) -> float:
    """The diagonal of one axis's S, in the middle of the stretch."""
    if len(near.x) < 3:
        return 1.0
    middle = (near.start + near.stop) // 2
    row = near.at(middle, middle + 1).dense()[0]
    return float(row @ near.solve(row))


def _anchored(
    values: AnyArray, weights: AnyArray, stretches: Mapping[int, Stretch], coarse: AnyArray
) -> tuple[AnyArray, AnyArray]:
    from scipy.ndimage import maximum_filter1d

    near_data = weights > 0
    for k, near in stretches.items():
        reach = math.ceil(halo(near.axis, near.lam, 1e-2))
        near_data = maximum_filter1d(near_data, 2 * reach + 1, k)
    anchor = weights.max() or np.ones((), weights.dtype)
    deep = ~near_data & np.isfinite(coarse)
    return np.where(deep, coarse, values), np.where(deep, anchor, weights)
