"""The smoother by its textbook formula, on SciPy's B-splines and none of the package's code."""

import functools

import numpy as np
from scipy.interpolate import BSpline


def knot_vector(x, knots, degree=3):
    step = np.ptp(x) / knots
    return np.min(x) + step * np.arange(-degree, knots + degree + 1)


def design(x, knots, degree=3):
    t = knot_vector(x, knots, degree)
    return BSpline.design_matrix(np.asarray(x, float), t, degree, extrapolate=True).toarray()


def differences(size, order=2):
    return np.diff(np.eye(size), order, axis=0)


def smoother(x, knots, lam, degree=3, order=2):
    """S for one axis, by least squares on the stacked system, which keeps its digits."""
    if len(x) == 1:
        return np.ones((1, 1))
    b = design(x, min(knots, len(x) - 1), degree)
    stacked = np.vstack([b, np.sqrt(lam) * differences(b.shape[1], order)])
    return b @ np.linalg.pinv(stacked, rcond=1e-13)[:, : len(b)]


def kron(matrices):
    return functools.reduce(np.kron, matrices)


def smooth(y, smoothers):
    """Apply ``{axis: S}`` to ``y``."""
    for axis, matrix in smoothers.items():
        y = np.moveaxis(np.tensordot(matrix, y, (1, axis)), 0, axis)
    return y


def gcv(y, smoothers):
    trace = y.size * np.prod([np.trace(s) / len(s) for s in smoothers.values()])
    return np.mean((y - smooth(y, smoothers)) ** 2) / (1 - trace / y.size) ** 2


def noisy(shape, sd=0.3, seed=0):
    """A smooth signal that no polynomial matches, plus noise."""
    grids = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij", sparse=True)
    signal = sum(np.sin((4 + k) * g + k) for k, g in enumerate(grids)) + np.cos(5 * sum(grids))
    return signal + sd * np.random.default_rng(seed).standard_normal(shape)
