import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from sandwich_dask.maths.kernel.bandwidth import least_asymptotic_error, widest_bandwidth
from sandwich_dask.maths.kernel.shapes import KERNELS
from sandwich_dask.maths.kernel.weights import METHODS, LocalSmoother, Samples
from tests.kernel_reference import DENSITIES, hat

TIED = np.sort(np.random.default_rng(0).uniform(0, 6, 40) ** 2).round()


@pytest.mark.parametrize("name", KERNELS)
def test_the_constants_are_the_kernels_integrals(name):
    kernel, density = KERNELS[name], DENSITIES[name]
    integrands = density, lambda u: u**2 * density(u), lambda u: density(u) ** 2
    found = [2 * integrate.quad(f, 0, kernel.reach)[0] for f in integrands]
    assert found == pytest.approx([1, kernel.variance, kernel.roughness])


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_radius_that_fills_every_support(count):
    distinct = np.unique(TIED)
    nearest = np.sort(abs(distinct - distinct[:, None]), axis=1)
    assert Samples.of(TIED).radius_holding(count) == nearest[:, count - 1].max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x", [TIED, np.arange(40.0)])
def test_a_part_of_the_band_is_that_part_of_the_whole(method, x):
    smoother = LocalSmoother(Samples.of(x), KERNELS["biweight"], method, 0, 4.5)
    for rows in (slice(0, 3), slice(17, 25), slice(39, 40)):
        start, stop = smoother.supports(rows)
        columns = slice(start.min(), stop.max())
        assert_allclose(
            smoother.band(0, rows, columns).dense(), smoother.band().dense()[rows, columns]
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["uniform", "gaussian"])
def test_the_widest_bandwidth_keeps_to_the_width(method, name):
    smoother = LocalSmoother(Samples.of(TIED), KERNELS[name], method, 0)
    assert 10 < smoother.at(widest_bandwidth(smoother, 20)).width() <= 20


def test_nearly_tied_coordinates_leave_the_weights_accurate():
    x = np.array([0, 1, 1 + 1e-13, 2, 3, 3 + 1e-13, 4, 5, 6])
    smoother = LocalSmoother(Samples.of(x), KERNELS["epanechnikov"], METHODS[0], 2, 3.5)
    assert_allclose(smoother.band().dense(), hat(x, 3.5, degree=2), atol=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_axis_without_curvature_gets_its_widest_bandwidth(unit):
    low, high = np.full(2, 1e-4 * unit), np.full(2, 50.0 * unit)
    best = least_asymptotic_error(np.diag([3.0, 0]) / unit**4, 2 * unit**2, low, high)
    assert_allclose(best / unit, [(2 / 50 / 12) ** 0.2, 50], rtol=1e-5)
