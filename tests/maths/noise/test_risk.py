"""The score for known noise, against dense matrices."""

import numpy as np
import pytest
from scipy import linalg

from sandwich_dask.maths.noise.record import Noise
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.selection.lam import Score
from sandwich_dask.maths.selection.squared_core import SquaredCore

NOISE = Noise(0.5, (tuple(0.6 ** np.arange(20)), (1.0, 0.48)))
AXES = (Axis(np.arange(40.0), 39), Axis(np.arange(50.0), 20))
DATA = np.random.default_rng(0).normal(size=(40, 50))


def dense(lam):
    """Each axis's S, and its autocorrelation matrix."""
    for axis, value, lags in zip(AXES, lam, NOISE.autocorrelation, strict=True):
        basis = axis.band.dense()
        rough = np.diff(np.eye(basis.shape[1]), 2, axis=0)
        smoother = basis @ np.linalg.solve(basis.T @ basis + value * rough.T @ rough, basis.T)
        yield smoother, linalg.toeplitz(np.pad(lags, (0, len(axis) - len(lags))))


def score():
    first, second = (axis.band.dense() @ axis.spectrum.rotation for axis in AXES)
    squares = (first.T @ DATA @ second) ** 2
    spectra = tuple(axis.spectrum.eigenvalues for axis in AXES)
    outside = np.sum(DATA**2) - squares.sum()
    noise = NOISE.in_core(DATA.shape, squares.shape)
    core = SquaredCore(squares, spectra, spectra, outside, DATA.size, noise=noise)
    return Score(core, Criterion())


@pytest.mark.parametrize("lam", [(0.01, 0.01), (1.0, 0.3), (300.0, 20.0)])
def test_the_score_is_rss_plus_twice_the_trace(lam):
    (s0, c0), (s1, c1) = dense(lam)
    rss = np.sum((DATA - s0 @ DATA @ s1) ** 2)
    found = DATA.size * np.exp(score().on_lattice(np.array(lam)[:, None]).item())
    trace = NOISE.sd**2 * np.trace(s0 @ c0) * np.trace(s1 @ c1)
    assert (found - rss) / 2 == pytest.approx(trace, rel=0.04)  # cosines stand in for splines


def test_its_derivatives():
    point, steps = np.array([[1.0, 0.3]]), 1e-5 * np.eye(2)
    value, gradient, hessian = score().derivatives(point)
    up, down = (score().derivatives(point * np.exp(sign * steps)) for sign in (1, -1))
    assert value == pytest.approx(score().on_lattice(point.T).ravel())
    assert gradient[0] == pytest.approx((up[0] - down[0]) / 2e-5, rel=1e-5)
    assert hessian[0] == pytest.approx((up[1] - down[1]) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("lam", [(0.01, 0.01), (1.0, 0.3), (30.0, 2.0)])
def test_the_passed_sd_gives_the_dense_error(lam):
    pairs = list(dense(lam))
    passed = NOISE.passed([np.trace(s) / len(s) for s, _ in pairs], [2, 2])
    blends = [np.diag(s @ c) ** 0.75 * np.diag(s @ c @ s) ** 0.25 / np.diag(s) for s, c in pairs]
    middles = [blend[len(blend) // 2] for blend in blends]
    assert passed == pytest.approx(NOISE.sd * np.sqrt(np.prod(middles)), rel=0.06)
