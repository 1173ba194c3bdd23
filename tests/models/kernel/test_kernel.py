"""Kernel smoothers against least squares and quadrature done one sample at a time."""

import dataclasses
import datetime as dt

import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

from sandwich_dask.errors import InputError, MemoryWarning
from sandwich_dask.models.kernel import sums as kernel_sums
from sandwich_dask.models.kernel.api import kernel_fit, kernel_smooth
from tests.kernel_reference import DENSITIES, Counted, curve, hat

UNEVEN = np.random.default_rng(0).uniform(0, 1, 40)
DESIGNS = {
    "even": np.linspace(0, 1, 40),
    "falling": np.linspace(1, 0, 40),
    "unsorted": UNEVEN,
    "tied": UNEVEN.round(1),
}
NOISE = np.random.default_rng(1).normal(size=40)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kernel", DENSITIES)
def test_local_polynomials_are_weighted_least_squares(kernel, design):
    x, h = DESIGNS[design], 0.13 if kernel == "gaussian" else 0.37
    for degree in range(4):
        fit = kernel_fit(NOISE, coords=x, kernel=kernel, degree=degree, bandwidth=h)
        for order in range(degree + 1):
            expected = hat(x, h, kernel, degree, order) @ NOISE
            assert_allclose(fit.derivative(order), expected, atol=1e-9 * abs(expected).max())


def test_statistics_and_errors_are_those_of_the_kronecker_product():
    x, z = UNEVEN[:12], np.arange(9.0)
    y = np.random.default_rng(2).normal(size=(12, 2, 9))
    options = {"kernel": ("biweight", "triangular"), "degree": (2, 1), "bandwidth": (3.5, 0.6)}
    fit = kernel_fit(y, (2, 0), coords=(z, x), **options)
    across = np.kron(hat(x, 0.6, "triangular"), np.eye(2))
    s = np.kron(across, hat(z, 3.5, "biweight", 2))
    rest = np.eye(y.size) - s
    rss = np.sum((rest @ y.ravel()) ** 2)
    sigma = np.sqrt(rss / np.sum(rest**2))
    assert fit.bandwidth == (3.5, 0.6)
    assert (fit.edf, fit.rss, fit.sigma) == pytest.approx((np.trace(s), rss, sigma))
    assert_allclose(fit.fitted().ravel(), s @ y.ravel(), atol=1e-12)
    assert_allclose(fit.standard_error().ravel(), sigma * np.linalg.norm(s, axis=1))
    slope = np.kron(across, hat(z, 3.5, "biweight", 2, 1))
    assert_allclose(fit.derivative({2: 1}).ravel(), slope @ y.ravel(), atol=1e-12)


@pytest.mark.parametrize("kernel", DENSITIES)
def test_priestley_chao_and_gasser_mueller_follow_their_formulas(kernel):
    x, y, h, density = np.sort(UNEVEN[:12]), NOISE[:12], 0.29, DENSITIES[kernel]
    steps = np.diff(x, prepend=2 * x[0] - x[1])
    expected = density((x[:, None] - x) / h) / h @ (steps * y)
    options = {"coords": x, "kernel": kernel, "bandwidth": h}
    assert_allclose(kernel_smooth(y, method="priestley-chao", **options), expected, atol=1e-7)

    edges, reach = [-np.inf, *(x[1:] + x[:-1]) / 2, np.inf], 9 if kernel == "gaussian" else 1
    cells = np.clip((edges - x[:, None]) / h, -reach, reach)
    mass = [
        [integrate.quad(density, row[j], row[j + 1], points=[0])[0] for j in range(12)]
        for row in cells
    ]
    assert_allclose(kernel_smooth(y, method="gasser-mueller", **options), mass @ y, atol=1e-7)


@pytest.mark.parametrize("method", ["priestley-chao", "gasser-mueller"])
def test_tied_samples_count_as_their_mean(method):
    x = DESIGNS["tied"]
    distinct, rank = np.unique(x, return_inverse=True)
    means = np.bincount(rank, NOISE) / np.bincount(rank)
    expected = kernel_smooth(means, coords=distinct, method=method, bandwidth=0.25)
    assert_allclose(kernel_smooth(NOISE, coords=x, method=method, bandwidth=0.25), expected[rank])


def test_a_bandwidth_for_each_sample():
    h = 0.2 + UNEVEN / 3
    fit = kernel_fit(NOISE, coords=UNEVEN, bandwidth=[h])
    assert_array_equal(fit.bandwidth[0], h)
    assert_allclose(fit.fitted(), hat(UNEVEN, h) @ NOISE)


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_rounding_does_not_decide_who_is_on_the_edge_of_a_uniform_support(origin):
    x = origin + 0.1 * np.arange(40)
    result = kernel_smooth(NOISE, coords=x, kernel="uniform", degree=0, bandwidth=0.2)
    assert_allclose(result[2:-2], np.convolve(NOISE, np.ones(5) / 5, "valid"))


@pytest.mark.parametrize("bandwidth", [0.5, 1e308])
@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_high_degrees_reproduce_polynomials_far_from_the_origin(kernel, bandwidth):
    x = 1e6 + UNEVEN
    truth = np.polynomial.Polynomial(NOISE[:8])
    fit = kernel_fit(truth(x - 1e6), coords=x, kernel=kernel, degree=7, bandwidth=bandwidth)
    assert_allclose(fit.fitted(), truth(x - 1e6), atol=1e-12)
    assert_allclose(fit.derivative(2), truth.deriv(2)(x - 1e6), atol=1e-7)


@pytest.mark.parametrize("bandwidth", [np.timedelta64(6, "D"), dt.timedelta(6), 6 * 86400])
def test_times_are_in_seconds(bandwidth):
    days = np.random.default_rng(3).permutation(40)
    times = np.datetime64("2031-05-01", "ns") + days.astype("m8[D]")
    fit = kernel_fit(NOISE, coords=times, bandwidth=bandwidth)
    assert fit.bandwidth == (6 * 86400,)
    assert_allclose(fit.derivative(1) * 86400, hat(days, 6, order=1) @ NOISE, atol=1e-12)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("method", ["local-polynomial", "gasser-mueller"])
@pytest.mark.usefixtures("tiny_tasks")
def test_chunks_change_nothing(design, method):
    y = np.random.default_rng(4).normal(size=(2, 40, 11))
    lazy = da.from_array(y, ((1, 1), (3, 1, 20, 16), (6, 5)))
    options = {"coords": {1: DESIGNS[design]}, "bandwidth": (0.3, 2.5), "method": method}
    fit, expected = kernel_fit(lazy, (1, 2), **options), kernel_fit(y, (1, 2), **options)
    assert (fit.edf, fit.sigma) == pytest.approx((expected.edf, expected.sigma))
    for name in ("fitted", "standard_error"):
        result = getattr(fit, name)()
        assert result.chunks == lazy.chunks
        assert_allclose(result.compute(), getattr(expected, name)(), atol=1e-12)


def test_a_given_bandwidth_reads_nothing_until_computed_and_then_once():
    y = curve((30, 20))
    source = Counted(y, (10, 10))
    result = kernel_smooth(source, bandwidth=4)
    assert source.reads == 0
    assert_allclose(result.compute(), hat(np.arange(30), 4) @ y @ hat(np.arange(20), 4).T)
    assert source.reads == 1
    kernel_fit(source, bandwidth=4).standard_error().compute()
    assert source.reads == 2


@pytest.mark.parametrize(
    ("given", "made"), [("f4", "f4"), (">f8", "f8"), ("u1", "f4"), ("i8", "f8"), ("?", "f4")]
)
def test_dtypes_in_memory_and_in_zarr(given, made):
    y = (40 * abs(NOISE)).astype(given)
    for array in (y, zarr.create_array({}, data=y, chunks=(16,))):
        fit = kernel_fit(array, bandwidth=5)
        assert fit.fitted().dtype == np.asarray(fit.standard_error()).dtype == made
        assert_allclose(fit.fitted(), hat(np.arange(40), 5) @ y, rtol=1e-5)


def test_a_long_axis_is_smoothed_within_the_limit_and_refused_past_it():
    y = np.random.default_rng(5).normal(size=200_000)
    weights = DENSITIES["epanechnikov"](np.arange(-4, 5) / 5)
    expected = np.convolve(y, weights / weights.sum(), "valid")
    assert_allclose(kernel_smooth(y, bandwidth=5)[4:-4], expected, atol=1e-12)
    with pytest.raises(InputError, match="200,000 samples with up to 999 in a support"):
        kernel_smooth(y, bandwidth=500)


def test_huge_halos_warn(monkeypatch):
    monkeypatch.setattr(kernel_sums, "_LARGE_BOX_CELLS", 100)
    with pytest.warns(MemoryWarning, match=r"shape \(9, 20\)"):
        kernel_smooth(da.ones((30, 20), chunks=(1, 20)), 0, bandwidth=5)


def test_a_fit_is_immutable_and_apart_from_its_input():
    y = NOISE.copy()
    fit = kernel_fit(y, bandwidth=5)
    assert_array_equal(y, NOISE)
    y[:] = 0
    fit.fitted()[:] = 0
    assert_allclose(fit.fitted(), hat(np.arange(40), 5) @ NOISE)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.edf = 3
    assert "axis 0: epanechnikov, degree 1, bandwidth 5\n" in repr(fit)


def test_an_interpolating_fit_has_no_sigma():
    fit = kernel_fit(NOISE, degree=0, bandwidth=0.5)
    assert_allclose(fit.fitted(), NOISE)
    assert np.isnan(fit.sigma)


@pytest.mark.parametrize("hole", [np.nan, np.inf, np.ma.masked])
def test_holes_are_refused(hole):
    y = np.ma.array(NOISE, copy=True) if hole is np.ma.masked else NOISE.copy()
    y[7] = hole
    lazy = da.from_array(y, 10)
    for attempt in (
        lambda: kernel_smooth(y, bandwidth=4),
        lambda: kernel_smooth(lazy, bandwidth=4).compute(),
        lambda: kernel_fit(lazy, bandwidth=4),
        lambda: kernel_smooth(lazy),
    ):
        with pytest.raises(InputError, match="NaN, infinite or masked"):
            attempt()


def test_a_thin_support_is_named_with_the_bandwidth_that_fills_it():
    x = [9, 0, 1, 2, 9, 3]
    with pytest.raises(InputError, match=r"position 0 of axis 0 holds too few.* above 6,"):
        kernel_smooth(NOISE[:6], coords=x, bandwidth=6)
    assert_allclose(kernel_smooth(NOISE[:6], coords=x, bandwidth=6.01), hat(x, 6.01) @ NOISE[:6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "tricube"}, "kernel for axis 0 is 'tricube'"),
        ({"method": "loess"}, "method for axis 0 is 'loess'"),
        ({"criterion": "bic"}, "criterion is 'bic'"),
        ({"degree": 1.5}, "whole number from 0 to 7"),
        ({"degree": 1, "method": "gasser-mueller"}, "fits no polynomial"),
        ({"bandwidth": -1}, "positive number"),
        ({"bandwidth": np.nan}, "positive number"),
        ({"bandwidth": "cv"}, "give criterion='cv'"),
        ({"bandwidth": [[3, 4]]}, "one for each of 40"),
        ({"bandwidth": [np.zeros(40)]}, "positive number"),
        ({"bandwidth": dt.timedelta(1)}, "is a duration"),
        ({"bandwidth": 0.5, "method": "priestley-chao"}, "too few points"),
        ({"coords": np.ones(40)}, "is 1 distinct coordinate along axis 0"),
        ({"criterion": "plug-in", "degree": 2}, "for degree 0 or 1"),
        ({"criterion": "plug-in", "coords": np.arange(40) % 4}, "needs 8 distinct"),
        ({"criterion": "piecewise-aicc", "bandwidth": 3}, "chooses the bandwidth"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        kernel_smooth(NOISE, **options)


def test_a_derivative_needs_the_degree():
    with pytest.raises(InputError, match="degree 2 or more"):
        kernel_fit(NOISE, bandwidth=5).derivative(2)
