"""The coefficients of one box of a local fit that has missing cells, weights or outliers."""

import math
from collections.abc import Mapping

import numpy as np

from sandwich_dask.errors import ConvergenceWarning, warn
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.linalg.transform import BandProduct, banded_h
from sandwich_dask.maths.pspline.stretch import Stretch, halo
from sandwich_dask.maths.weighted.box import BoxAxis, solve_box
from sandwich_dask.maths.weighted.equations import CUTOFF, TOLERANCE, transposed_product
from sandwich_dask.maths.weighted.gaps import levelled
from sandwich_dask.maths.weighted.variance import at_unit_weight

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
    if coarse is None:
        return found.coefficients
    return _filled(found.coefficients, values, weights, stretches, coarse)


def _leverage(near: Stretch) -> float:
    """The diagonal of one axis's S, in the middle of the stretch."""
    if len(near.x) < 3:
        return 1.0
    middle = (near.start + near.stop) // 2
    row = near.at(middle, middle + 1).dense()[0]
    return float(row @ near.solve(row))


def _filled(
    found: AnyArray,
    values: AnyArray,
    weights: AnyArray,
    stretches: Mapping[int, Stretch],
    coarse: AnyArray,
) -> AnyArray:
    """The coefficients, levelled off, and fading into ``coarse`` within a halo of the data."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    used, bands = weights > 0, {k: near.band for k, near in stretches.items()}
    if used.all():
        return found
    mass, whole, far = (
        transposed_product(a, bands, float) for a in (used, np.ones(used.shape), coarse)
    )
    # A spline that no sample reaches is at an end of the box, and is given the box's mean.
    far = np.where(
        whole > 0, far / np.maximum(whole, 1e-300), coarse.mean(tuple(bands), keepdims=True)
    )
    if not used.any():
        return np.asarray(far, found.dtype)
    axes = [near.axis for near in stretches.values()]
    lam = np.array([near.lam for near in stretches.values()])
    lam = at_unit_weight(axes, lam, float(weights[used].mean()))
    reach = {
        k: math.ceil(halo(a, v, 1e-2) / a.spacing / 2)
        for k, a, v in zip(bands, axes, lam, strict=True)
    }
    known = np.where(used, values, np.nan)
    low, high = (f.reduce(known, tuple(bands), keepdims=True) for f in (np.fmin, np.fmax))
    found = levelled(found, mass, reach, {}, low, high)
    kept = (mass > 1e-12).astype(float)
    for k, nodes in reach.items():
        kept = uniform_filter1d(maximum_filter1d(kept, 6 * nodes + 1, k), 2 * nodes + 1, k)
    return np.asarray(far + kept * np.nan_to_num(found - far), found.dtype)
