import dask.array as da
import numpy as np
import pytest
import zarr
from scipy.interpolate import BSpline
from scipy.stats import binned_statistic_dd

import sandwich_dask as sd
from sandwich_dask.engine.points.binning import Binning
from sandwich_dask.errors import InputError, KnotsWarning
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.weighted.posterior import posterior_variance
from sandwich_dask.models.points.api import fit_points
from tests import dense

close = np.testing.assert_allclose


def truth(x):
    return np.sin(4 * x.sum(axis=1))


def observed(x, seed=1):
    return truth(x) + 0.2 * np.random.default_rng(seed).standard_normal(len(x))


def uniform(n, d=2, seed=0):
    return np.random.default_rng(seed).random((n, d))


X = uniform(500)
Y = observed(X)


def test_matches_weighted_least_squares_on_scipys_bins():
    lam, knots, edges = (0.2, 3.0), (6, 5), [np.linspace(0, 1, 17), np.linspace(0, 1, 21)]
    fit = fit_points(X, Y, bins=(16, 20), bounds=(0, 1), knots=knots, lam=lam)
    index = [np.digitize(X[:, k], edges[k]) - 1 for k in range(2)]
    places = [np.bincount(i, x) / np.bincount(i) for i, x in zip(index, X.T, strict=True)]
    bases = [dense.design(x, k) for x, k in zip(places, knots, strict=True)]
    steps = [dense.differences(b.shape[1]) for b in bases]
    penalty = dense.kron(
        [b.T @ b + v * d.T @ d for b, v, d in zip(bases, lam, steps, strict=True)]
    ) - dense.kron([b.T @ b for b in bases])
    design = dense.kron(bases)[index[0] * 20 + index[1]]  # a row for each point, not each bin
    posterior = np.linalg.inv(design.T @ design + 500 / 320 * penalty)
    theta = posterior @ design.T @ Y
    rss, edf = np.sum((Y - design @ theta) ** 2), np.trace(posterior @ design.T @ design)
    close([fit.rss, fit.edf], [rss, edf], rtol=1e-4)
    close([fit.sigma**2, fit.gcv], [rss / (500 - edf), 500 * rss / (500 - edf) ** 2], rtol=1e-4)

    new = uniform(40, seed=5)
    left, right = (
        BSpline.design_matrix(x, dense.knot_vector(p, k), 3, extrapolate=True).toarray()
        for x, p, k in zip(new.T, places, knots, strict=True)
    )
    rows = (left[:, :, None] * right[:, None]).reshape(40, -1)
    close(fit.predict(new), rows @ theta, atol=1e-3)
    variance = np.sum(rows @ posterior * rows, axis=1)
    close(fit.standard_error(new), fit.sigma * np.sqrt(variance), rtol=2e-3)


def test_one_point_in_each_bin_is_the_sandwich_smoother():
    y = dense.noisy((16, 12))
    fit = fit_points(np.argwhere(np.ones(y.shape)), y.ravel(), bins=16, knots=8, lam=(1, 2))
    grid = sd.fit(y, knots=8, lam=(1, 2))
    close(fit.fitted(), grid.fitted().ravel(), atol=1e-4)
    close([fit.edf, fit.sigma, fit.gcv], [grid.edf, grid.sigma, grid.gcv], rtol=1e-4)
    close(fit.standard_error(), grid.standard_error().ravel(), rtol=2e-3)


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_chunks_merge_into_the_bins_of_the_whole(order, tiny_tasks):
    x = (X - [0.3, 7]) * [1e-5, 300]
    x[:60, 0], x[60:120] = 0, np.nan
    x = x[np.argsort(x[:, 1])] if order == "sorted" else x
    y, good = 1e6 + Y, np.isfinite(x[:, 0])
    found = Binning((12, 9), None).read(da.from_array(x, (20, 1)), da.from_array(y[:, None], 70))
    edges = [np.append(r.at(0.0), r.at(1.0)[-1]) for r in found.rulers]
    counts, means, spreads = (
        binned_statistic_dd(x[good], y[good], name, edges).statistic
        for name in ("count", "mean", "std")
    )
    assert all(most / 2 <= size <= most for size, most in zip(counts.shape, (12, 9), strict=True))
    np.testing.assert_array_equal(found.counts, counts)
    close(found.means[counts > 0], means[counts > 0], rtol=1e-14)
    close(found.scatter, np.nansum(counts * spreads**2), rtol=1e-7)
    for k, column in enumerate(x[good].T):
        close(found.positions(k), binned_statistic_dd(column, column, bins=[edges[k]]).statistic)


def test_dask_points_are_read_once_with_no_bounds_given(tiny_tasks):
    reads = []

    def counted(block):
        reads.append(len(block))
        return block

    table = da.from_array(np.column_stack([X, Y]), (60, 3)).map_blocks(counted, meta=X[:0])
    fit, expected = (fit_points(t[:, :2], t[:, 2], bins=32) for t in (table, np.c_[X, Y]))
    fitted, errors = fit.fitted(), fit.standard_error()
    assert sum(reads) == 500
    close(fitted.compute(), expected.fitted(), atol=1e-5)
    close(errors.compute(), expected.standard_error(), rtol=1e-4)


def test_zarr_points_on_a_cluster(client, tiny_tasks):
    fit = fit_points(zarr.array(X, chunks=(200, 1)), Y, bins=32, lam=1)
    expected = fit_points(X, Y, bins=32, lam=1)
    close(fit.fitted().compute(), expected.fitted(), atol=1e-6)
    close(fit.standard_error().compute(), expected.standard_error(), rtol=1e-5)


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (uniform(3000, 1), {"bins": 256}),
        (uniform(3000), {}),
        (uniform(3000) ** 4, {"bins": 64}),
        (np.round(11 * uniform(3000)) / 11, {"bins": 64}),
        (np.column_stack([uniform(3000, 1).round(), uniform(3000, 1, 2)]), {"bins": 64}),
        (uniform(3000, 3), {"bins": 32, "knots": 8}),
    ],
    ids=["line", "defaults", "crowded", "lattice", "two levels", "volume"],
)
def test_the_noise_is_found_and_the_errors_are_the_right_size(x, options):
    fit = fit_points(x, observed(x), **options)
    error, stated = (
        np.sqrt(np.mean(e**2)) for e in (fit.fitted() - truth(x), fit.standard_error())
    )
    assert fit.sigma == pytest.approx(0.2, rel=0.06)
    assert error < 0.02 * x.shape[1]
    assert 0.6 < error / stated < 1.4


def test_errors_at_two_levels_ignore_the_wide_doubt_between_them():
    x = np.repeat([0.0, 1.0], 50)
    fit = fit_points(x, Y[:100], bins=64, lam=1e-4)
    close(fit.standard_error(), fit.sigma / np.sqrt(50), rtol=1e-4)
    assert fit.standard_error([0.5]) > 10 * fit.sigma


def test_lam_minimises_the_gcv_of_the_points():
    x = np.round(9 * uniform(2000, 1)) / 9
    fit = fit_points(x, observed(x), bins=64)
    others = [fit_points(x, observed(x), bins=64, lam=lam).gcv for lam in np.logspace(-3, 4, 15)]
    assert fit.gcv < min(others) * (1 + 2e-5)


@pytest.mark.parametrize(("lam", "edf", "worst"), [(3.0, 72, 0.02), (0.03, 387, 0.35)])
def test_errors_stay_near_the_exact_ones_when_modes_are_left_out(lam, edf, worst):
    axis, grid = Axis(np.arange(32.0), 29), np.indices((32, 32))
    weights = np.random.default_rng(0).poisson(20 + 6 * grid[0]) * (np.hypot(*(grid - 12)) > 5)
    weights, b, d = weights / weights.mean(), dense.design(axis.x, 29), dense.differences(32)
    design, gram = np.kron(b, b), b.T @ b
    penalty = dense.kron([gram + lam * d.T @ d] * 2) - np.kron(gram, gram)
    system = design.T * weights.ravel() @ design + penalty
    exact = np.sum(design.T * np.linalg.solve(system, design.T), axis=0).reshape(32, 32)
    few = posterior_variance([axis] * 2, np.array([lam, lam]), weights, [axis.x] * 2, most=150)
    off = np.abs(np.sqrt(few / exact) - 1)
    assert round(np.sum(weights * exact)) == edf
    assert np.median(off) < 0.02
    assert off.max() < worst


def test_missing_rows_and_those_out_of_bounds_are_counted():
    x, y = X.copy(), np.ma.masked_array(Y, np.arange(500) == 1)
    x[0, 0], x[2], x[3] = np.nan, (9, 0.5), (1, 1)
    options = {"bins": 16, "bounds": [(0, 1), (0, 1)], "lam": 1}
    fit = fit_points(x, y, **options)
    assert (fit.used, fit.dropped) == (497, 3)
    close(fit.predict(X), fit_points(x[3:], Y[3:], **options).predict(X))
    assert np.flatnonzero(np.isnan(fit.fitted())).tolist() == [0, 2]
    assert "497 points (3 dropped) in 2-D\n  16 x 16 bins" in repr(fit)


def test_grids_are_lazy_and_extrapolation_is_asked_for():
    fit, u, v = fit_points(X, Y, bins=32), np.linspace(1, 0, 7), np.array([0.5, 0.1, 0.9])
    points = np.array([(a, b) for a in u for b in v])
    close(fit.predict_grid([u, v], chunks=3).compute().ravel(), fit.predict(points))
    close(fit.standard_error_grid([u, v]).compute().ravel(), fit.standard_error(points))
    assert fit.predict_grid(np.linspace(0, 1, 30_000)).shape == (30_000, 30_000)
    for ask in (lambda: fit.predict([[0.5, 1.2]]), lambda: fit.predict_grid([u, v + 0.3])):
        with pytest.raises(InputError, match=r"Coordinate 1 is 1.2.*extrapolate=True"):
            ask()
    assert np.isfinite(fit.predict([[0.5, 1.2]], extrapolate=True)).all()
    assert np.isnan(fit.standard_error([[0.5, 1.2]], extrapolate=True)).all()


def test_a_constant_is_fitted_exactly():
    fit = fit_points(X, np.full(500, 7), bins=16)
    close(fit.fitted(), 7)
    assert fit.sigma < np.spacing(7.0)


def test_too_few_knots_warn():
    with pytest.warns(KnotsWarning, match=r"knots=\(8,\)") as caught:
        fit_points(X[:, 0], np.sin(14 * X[:, 0]), bins=64, knots=4)
    assert caught[0].filename == __file__


def test_a_stray_point_that_stretches_the_bins_warns():
    with pytest.warns(KnotsWarning, match="in 2 of its 51 bins. Give bounds"):
        fit_points(np.append(X[1:, 0], 25), Y, bins=64)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.full((500, 2), np.nan), {}, "None of the 500 rows"),
        (X, {"bounds": (2, 3)}, "within bounds"),
        (X * [1, 0], {}, "one bin along column 1"),
        (X[:, [0, 0]], {}, "collinear"),
        (np.vstack([X[1:], [1e9, 1e9]]), {}, "far from the rest"),
        (uniform(500, 5), {}, "at most 4 columns"),
        (X + 0j, {}, "real numbers"),
    ],
)
def test_bad_points_are_explained(x, options, message):
    with pytest.raises(InputError, match=message):
        fit_points(x, Y, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kriging"}, "'binned', 'thin-plate'"),
        ({"rank": 20}, 'rank belongs to method="thin-plate"'),
        ({"bins": 1}, "at least 2"),
        ({"bins": 4096}, "the limit is"),
        ({"bins": (8, 8, 8)}, "3 values"),
        ({"bounds": (1, 0)}, "low below high"),
        ({"bounds": (0, 1, 2)}, "low below high"),
        ({"lam": -1}, "not negative"),
        ({"degree": 9}, "degree"),
        ({"criterion": "cv"}, "'gcv', 'aicc'"),
    ],
)
def test_bad_options_are_refused_before_the_read(options, message):
    unreadable = da.zeros((500, 2)).map_blocks(lambda _: 1 / 0, meta=X[:0])
    with pytest.raises(InputError, match=message):
        fit_points(unreadable, Y, **options)
