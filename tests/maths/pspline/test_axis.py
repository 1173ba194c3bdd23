import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from sandwich_dask.maths.linalg.transform import BandProduct
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.pspline.basis import Basis
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.selection.lam import Score
from sandwich_dask.maths.selection.squared_core import SquaredCore
from tests import dense


@pytest.mark.parametrize("degree", range(6))
def test_the_basis_and_its_derivatives_match_scipy(degree):
    x = np.sort(np.random.default_rng(degree).uniform(-3, 9, 40))
    spline = BSpline(dense.knot_vector(x, 7, degree), np.eye(7 + degree), degree)
    for order in range(degree + 1):
        band = Basis.even(x, 7, degree).evaluate(x, order)
        assert_allclose(band.dense(), spline(x, order), atol=1e-12)


def test_empty_segments_are_ordinary():
    x = np.concatenate([np.linspace(0, 1, 20), np.linspace(9, 10, 20)])
    axis = Axis(x, 39)
    a = axis.band.dense() @ axis.spectrum.rotation
    assert axis.spectrum.rank == np.linalg.matrix_rank(dense.design(x, 39))
    assert list(axis.spectrum.eigenvalues[:2]) == [0, 0]
    assert_allclose(a.T @ a, np.eye(a.shape[1]), atol=1e-7)
    assert_allclose(a * axis.spectrum.shrinkage(3.0) @ a.T, dense.smoother(x, 39, 3.0), atol=1e-9)


def test_tiny_eigenvalues_keep_their_digits():
    # On a cycle they are known exactly, and here the smallest is 1e-17 of the largest.
    n, order = 400, 4
    angle = 2 * np.pi * np.arange(n) / n
    exact = np.sort((2 * np.sin(angle / 2)) ** (2 * order) / ((2 + np.cos(angle)) / 3) ** 2)
    axis = Axis(np.arange(float(n)), n, penalty_order=order, period=n)
    assert_allclose(axis.spectrum.eigenvalues, exact, rtol=1e-5)


@pytest.mark.parametrize("lines", [1, 30])
@pytest.mark.parametrize("x", [np.arange(90.0), -np.arange(90.0), np.r_[0:45, 900:945.0]])
def test_tiled_products_equal_dense_ones(x, lines):
    band, rng = Axis(x, 70).band, np.random.default_rng(0)
    y, theta = rng.random((lines, 90, 2)), rng.random((lines, 73))
    assert_allclose(BandProduct(band, transpose=True)(y, 1), band.dense().T @ y)
    assert_allclose(BandProduct(band)(theta, 1), theta @ band.dense().T)


@pytest.mark.parametrize("criterion", [Criterion(), Criterion("gcv", 1.4), Criterion("aicc")])
def test_the_gradient_and_hessian_match_differences(criterion):
    rng = np.random.default_rng(0)
    spectra = tuple(np.r_[0, 0, np.sort(rng.exponential(size=n))] for n in (3, 5, 4))
    score = Score(SquaredCore(rng.random((5, 7, 6)), spectra, spectra, 9.0, 1000, 2), criterion)
    point, steps = np.array([0.3, -1, 2]), 1e-5 * np.eye(3)
    _, gradient, hessian = score.derivatives(np.exp(point[None]))
    up, down = (score.derivatives(np.exp(point + sign * steps)) for sign in (1, -1))
    assert_allclose(gradient[0], (up[0] - down[0]) / 2e-5, rtol=1e-6)
    assert_allclose(hessian[0], (up[1] - down[1]) / 2e-5, rtol=1e-5)
