"""Roughness penalties, each as the banded matrix D whose D'D is the penalty."""

import numpy as np

from sandwich_dask.maths.linalg.band import Band
from sandwich_dask.maths.pspline.basis import Basis


def differences(basis: Basis, order: int) -> Band:
    """Unscaled differences of the coefficients.

    For a cyclic basis, columns past ``basis.distinct`` stand for those at the start.
    """
    rows = basis.segments if basis.cyclic else max(basis.size - order, 0)
    stencil = np.diff(np.eye(order + 1), order, axis=0)
    return Band(np.arange(rows), np.repeat(stencil, rows, axis=0), rows + order)


def curvature(basis: Basis) -> Band:
    """The integral of a cubic spline's squared second derivative, in coordinate units."""
    # The integrand is quadratic on each segment, so two Gauss points are exact.
    half = np.diff(basis.breaks)[:, None] / 2
    points = basis.breaks[:-1, None] + half * (1 + np.array([-1, 1]) / np.sqrt(3))
    second = basis.evaluate(basis.origin + basis.unit * points.ravel(), derivative=2)
    weights = np.repeat(half * basis.unit, 2, axis=0)
    return Band(second.first, second.values * np.sqrt(weights), second.columns)
