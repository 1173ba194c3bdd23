import math
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scipy import linalg
from scipy.interpolate import RBFInterpolator, make_smoothing_spline
from scipy.spatial.distance import cdist

from sandwich_dask.errors import InputError, UndersmoothingWarning
from sandwich_dask.maths import thin_plate
from sandwich_dask.models.points.api import fit_points

FIELDS = dict(np.load(Path(__file__).parents[2] / "data" / "tps_sim_f2_n300.npz"))
close = np.testing.assert_allclose


def plate(x, y, **options):
    return fit_points(x, y, method="thin-plate", **options)


def sample(n=80, d=2, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((n, d))
    return x, np.sin(4 * x.sum(axis=1)) + 0.1 * rng.standard_normal(n)


def green(left, right):
    r = cdist(left, right)
    return r**2 * np.log(np.where(r > 0, r, 1)) / (8 * np.pi)


def kriging(x, z, y, lam, x_new, z_new):
    """Values and unit variances from the bordered system, as universal kriging has them."""
    linear, linear_new = (
        np.column_stack([np.ones(len(a)), a, b]) for a, b in [(x, z), (x_new, z_new)]
    )
    p = linear.shape[1]
    system = np.block([[green(x, x) + lam * np.eye(len(x)), linear], [linear.T, np.zeros((p, p))]])
    right = np.hstack([green(x_new, x), linear_new])
    weights = np.linalg.solve(system, right.T).T
    return weights[:, : len(x)] @ y, -np.sum(weights * right, axis=1) / lam


def test_matches_fields():
    fit = plate(FIELDS["x"], FIELDS["y"], lam=float(FIELDS["lam"]))
    scale = FIELDS["tau_gcv"] / FIELDS["tau_mle"]
    close(fit.fitted(), FIELDS["fitted"], atol=1e-9)
    close(fit.predict(FIELDS["x_new"]), FIELDS["pred_new"], atol=1e-9)
    close([fit.edf, fit.gcv, fit.sigma], [FIELDS[k] for k in ("edf", "gcv", "tau_gcv")], rtol=1e-8)
    close(fit.standard_error(), FIELDS["se"] * scale, rtol=1e-7)
    close(fit.standard_error(FIELDS["x_new"]), FIELDS["se_new"] * scale, rtol=1e-7)


def test_gcv_finds_the_minimum_that_fields_does():
    fit = plate(FIELDS["x"], FIELDS["y"])
    assert fit.gcv <= FIELDS["gcv"] * (1 + 1e-10)
    assert fit.lam == pytest.approx(FIELDS["lam"], rel=0.02)
    assert plate(FIELDS["x"], FIELDS["y"], inflation=1.4).lam > fit.lam
    assert plate(FIELDS["x"], FIELDS["y"], criterion="aicc").lam > fit.lam


def test_one_dimension_is_the_cubic_smoothing_spline():
    x, y = sample(d=1)
    x = 30 * x[:, 0]
    rising, new = np.argsort(x), np.linspace(2, 28, 9)
    expected = make_smoothing_spline(x[rising], y[rising], lam=0.7)(new)
    close(plate(x, y, lam=0.7).predict(new), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("d", "order", "kernel", "constant"),
    [
        (1, 1, "linear", 1 / 2),
        (1, 3, "quintic", 1 / 240),
        (3, 2, "linear", 1 / (8 * math.pi)),
        (3, 3, "cubic", 1 / (96 * math.pi)),
        (4, 3, "thin_plate_spline", 1 / (64 * math.pi**2)),
    ],
)
def test_other_dimensions_and_orders_match_scipy(d, order, kernel, constant):
    (x, y), new = sample(d=d), sample(10, d, seed=1)[0]
    expected = RBFInterpolator(3 * x, y, kernel=kernel, degree=order - 1, smoothing=1e-3 / constant)
    close(plate(3 * x, y, order=order, lam=1e-3).predict(3 * new), expected(3 * new), atol=1e-7)


def test_covariates_and_repeated_locations_match_kriging():
    (x, y), new, rng = sample(), sample(7, seed=1)[0], np.random.default_rng(2)
    x[40:60] = x[:20]
    z, z_new = 5 + rng.standard_normal((80, 2)), rng.standard_normal((7, 2))
    y = y + z @ [2, -1]
    fit = plate(x, y, covariates=z)
    values, variances = kriging(x, z, y, fit.lam, new, z_new)
    close(fit.predict(new, covariates=z_new), values, atol=1e-8)
    close(fit.standard_error(new, covariates=z_new), fit.sigma * np.sqrt(variances), rtol=1e-7)
    fitted, leverages = kriging(x, z, y, fit.lam, x, z)
    close([fit.edf, fit.rss], [leverages.sum(), np.sum((y - fitted) ** 2)], rtol=1e-8)
    close(fit.predict(new, covariates=0), values - z_new @ fit.effects, atol=1e-8)
    close(fit.predict(new, covariates=[1, 0]) - fit.predict(new, covariates=0), fit.effects[0])
    # The variance is quadratic in a covariate, and that of its coefficient is the leading term.
    bend = [kriging(x, z, y, fit.lam, new[:1], [[step, 0]])[1][0] for step in (-1, 0, 1)]
    close(fit.effect_errors[0], fit.sigma * np.sqrt(np.diff(bend, 2)[0] / 2), rtol=1e-6)


def test_low_rank_is_penalised_regression_on_the_leading_eigenvectors():
    (x, y), z = sample(), np.random.default_rng(1).standard_normal(80)
    x = x - x.mean(axis=0)
    x /= 2 * np.linalg.norm(x, axis=1).max()
    fit = plate(x, y, rank=20, covariates=z)
    kernel, linear = green(x, x), np.column_stack([np.ones(80), x])
    leading = np.linalg.svd(kernel)[0][:, :20]
    weights = leading @ linalg.null_space(linear.T @ leading)
    design = np.column_stack([z, linear, kernel @ weights])
    penalty = linalg.block_diag(np.zeros((4, 4)), weights.T @ kernel @ weights)
    posterior = np.linalg.inv(design.T @ design + fit.lam * penalty)
    hat = design @ posterior @ design.T
    close(fit.fitted(), hat @ y, atol=1e-8)
    close(fit.standard_error(), fit.sigma * np.sqrt(np.diag(hat)), rtol=1e-7)
    close([fit.edf, fit.rss], [np.trace(hat), np.sum((y - hat @ y) ** 2)], rtol=1e-8)
    close(fit.effect_errors, fit.sigma * np.sqrt(posterior[0, 0]), rtol=1e-7)
    assert "rank 20, 1 covariate" in repr(fit)


def test_full_rank_is_the_exact_fit_even_with_repeats():
    x, y = sample()
    x[40:] = x[:40]
    exact, low = plate(x, y), plate(x, y, rank=100)
    close([low.lam, low.edf, low.gcv], [exact.lam, exact.edf, exact.gcv], rtol=1e-4)
    close(low.fitted(), exact.fitted(), atol=1e-5)


def test_many_points_share_sampled_centres(monkeypatch):
    monkeypatch.setattr(thin_plate, "_CENTRES", 400)
    monkeypatch.setattr(thin_plate, "_SLAB", 2**18)
    x, y = sample(6000)
    fit = plate(x, y, rank=120)
    assert fit.sigma == pytest.approx(0.1, rel=0.03)
    # No more than the noise that an unbiased regression on 120 functions would keep.
    assert np.std(fit.fitted() - np.sin(4 * x.sum(axis=1))) < 0.1 * np.sqrt(120 / 6000)
    close(plate(x[::-1], y[::-1], rank=120).fitted()[::-1], fit.fitted(), atol=1e-6)


@pytest.mark.parametrize("rank", [None, 30])
def test_units_and_offsets_change_only_lam(rank):
    x, y = sample()
    fit, moved = plate(x, y, rank=rank), plate(1e4 * x + 5e8, y + 1e7 + 1e5 * x[:, 0], rank=rank)
    assert moved.lam == pytest.approx(1e8 * fit.lam, rel=1e-4)
    close(moved.fitted() - 1e7 - 1e5 * x[:, 0], fit.fitted(), atol=1e-5)


def test_choosing_to_interpolate_warns():
    x = sample()[0]
    with pytest.warns(UndersmoothingWarning, match="Give lam"):
        plate(x, np.sin(4 * x.sum(axis=1)))


def test_limits_of_lam():
    x, y = sample()
    through = plate(x, y, lam=0)
    close(through.fitted(), y, atol=1e-8)
    assert np.isnan(through.sigma)
    assert np.isnan(through.standard_error()).all()
    twice = plate(np.vstack([x, x]), np.concatenate([y + 1, y - 1]), lam=0)
    close(twice.predict(x), y, atol=1e-7)
    assert twice.edf == pytest.approx(80)
    for flat in (np.full(80, 3.3), x @ [1, 2]):
        assert plate(x, flat).edf == pytest.approx(3, abs=0.01)
        close(plate(x, flat).fitted(), flat, atol=1e-10)


@pytest.mark.parametrize("rank", [None, 10])
def test_three_locations_give_the_plane_through_their_means(rank):
    x = np.repeat([[0, 0], [1, 0], [0, 1]], 2, axis=0)
    fit = plate(x, [0, 2, 1, 3, 4, 6], rank=rank)
    close(fit.predict([[1, 1]]), 6)
    close([fit.edf, fit.rss], [3, 6])


def test_missing_rows_are_dropped_and_counted():
    x, y = sample()
    holed, masked = x.copy(), np.ma.masked_array(y, np.arange(80) == 1)
    holed[0, 1] = np.nan
    fit, expected = plate(holed, masked), plate(x[2:], y[2:])
    holed[:] = 0
    assert (fit.used, fit.dropped) == (78, 2)
    close(fit.fitted(), [np.nan, *expected.predict(x[1:])])
    assert "78 points (2 dropped)" in repr(fit)


def test_grids_and_dask_points_are_lazy(tiny_tasks):
    x, y = sample()
    z = np.cos(9 * x[:, 0])
    fit = plate(da.from_array(x, (30, 1)), da.from_array(y, 25), covariates=z)
    u, v = np.linspace(-0.2, 1, 5), np.arange(3)
    points = np.array([(a, b) for a in u for b in v])
    pairs = [(fit.predict_grid, fit.predict), (fit.standard_error_grid, fit.standard_error)]
    for on_grid, at_points in pairs:
        grid = on_grid([u, v], covariates=2, chunks=2)
        assert grid.chunks == ((2, 2, 1), (2, 1))
        close(grid.compute().ravel(), at_points(points, covariates=2))
    close(fit.fitted().compute(), plate(x, y, covariates=z).fitted())


X, Y = sample(30)
ANGLES = np.arange(30.0)


@pytest.mark.parametrize("rank", [None, 12])
@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.outer(X[:, 0], [1, 0.3]) + 1e6, {}, "collinear"),
        (np.column_stack([X[:, 0], np.full(30, 0.1)]), {}, "collinear"),
        (np.full((30, 2), 0.1), {}, "one place"),
        (np.column_stack([np.sin(ANGLES), np.cos(ANGLES)]), {"order": 3}, "lower order"),
        (X, {"covariates": np.full(30, 0.1)}, "Covariate 0 is constant"),
        (X, {"covariates": np.column_stack([Y, X @ [1, 2]])}, "Covariate 1"),
        (X, {"covariates": Y[1:]}, r"shape \(30, columns\)"),
        (X, {"order": 1}, "half of 2 columns"),
        (X, {"lam": (1, 2)}, "one finite number"),
        (X, {"knots": 5}, 'knots belongs to method="binned"'),
        (X.T, {}, "x has 2 rows, but y"),
        (np.full((30, 2), np.nan), {}, "0 of the 30 rows"),
    ],
)
def test_bad_input_is_explained(x, options, message, rank):
    with pytest.raises(InputError, match=message):
        plate(x, Y, rank=rank, **options)


def test_bad_questions_are_explained():
    fit = plate(X, Y, covariates=ANGLES)
    with pytest.raises(InputError, match="covariates=0"):
        fit.predict(X)
    with pytest.raises(InputError, match=r"shape \(n, 2\)"):
        fit.predict([0.5, 0.5], covariates=0)
    with pytest.raises(InputError, match="has none"):
        plate(X, Y).predict(X, covariates=ANGLES)


def test_too_many_points_are_refused_before_any_is_read():
    def unreadable(n):
        return da.zeros((n, 2)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0)))

    with pytest.raises(InputError, match=r'at most 5,000 points.*rank.*"binned"'):
        plate(unreadable(5001), np.zeros(5001))
    with pytest.raises(InputError, match=r'1,000,000 points.*"binned"'):
        plate(unreadable(10**9), da.zeros(10**9), rank=50)
