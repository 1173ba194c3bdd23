"""The solution at a given lam, against dense solves on SciPy's B-splines."""

import dask
import dask.array as da
import numpy as np
import pytest

import sandwich_dask as sd
from sandwich_dask.errors import ConvergenceWarning
from tests import dense
from tests.models.grid.weighted.cases import NOISE, Oracle, as_if_large, weights_of


@pytest.mark.parametrize("kind", ["random", "block", "weighted"])
@pytest.mark.parametrize(
    ("shape", "knots", "lam"),
    [
        ((150,), (40,), (3.0,)),
        ((30, 34), (29, 20), (0.05, 2.0)),
        ((9, 10, 12), (5, 6, 7), (0.3, 0.1, 1.0)),
    ],
)
def test_matches_the_dense_solve(shape, knots, lam, kind):
    y, w = dense.noisy(shape), weights_of(kind, shape)
    fit, exact = sd.fit(y, weights=w, knots=knots, lam=lam, fill=True), Oracle(y, w, knots, lam)
    np.testing.assert_allclose(fit.fitted()[w > 0], exact.fitted[w > 0], atol=1e-4 * NOISE)
    np.testing.assert_allclose(fit.fitted(), exact.fitted, atol=0.01 * NOISE)
    assert fit.rss == pytest.approx(exact.rss, rel=1e-5)
    assert fit.edf == pytest.approx(exact.edf, rel=0.03)
    assert fit.sigma == pytest.approx(np.sqrt(exact.rss / (exact.cells - exact.edf)), rel=0.01)
    assert fit.summary()["cells"] == exact.cells


@pytest.mark.parametrize(
    ("chunks", "dtype", "settings"),
    [
        ((7, 40), "f8", {}),
        ((30, 3), "f8", {"gather_cells": 0, "block_cells": 60}),
        ((11, 13), "f4", {"gather_cells": 0, "block_cells": 60, "memory_cells": 16}),
        ((11, 13), "f4", {"small_cells": 2**20}),
        (None, "f8", {"gather_cells": 0, "block_cells": 60}),
    ],
)
def test_any_chunking_matches_the_dense_solve(chunks, dtype, settings):
    y, w = dense.noisy((30, 40)).astype(dtype), weights_of("weighted", (30, 40))
    exact = Oracle(y, w, (14, 18), (0.2, 1.0))
    with as_if_large(**settings):
        data = y if chunks is None else da.from_array(y, chunks)
        fit = sd.fit(data, weights=da.from_array(w, 17), knots=(14, 18), lam=(0.2, 1.0))
        fitted = fit.fitted()
    assert isinstance(fitted, type(data))
    assert fitted.dtype == dtype
    np.testing.assert_allclose(fitted, np.where(w > 0, exact.fitted, np.nan), atol=0.01 * NOISE)
    assert fit.rss == pytest.approx(exact.rss, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"period": (None, 28), "lam": 2.0},
        {"period": (None, 200), "lam": 2.0},
        {"basis": "smoothing-spline", "lam": 4.0},
        {"fwhm": 5.0},
        {"edf": (5, 7), "degree": 2, "penalty_order": 1},
    ],
)
def test_the_fit_is_the_fixed_point_of_imputation(options):
    y, used = dense.noisy((24, 28)), weights_of("block", (24, 28)) > 0
    filled = sd.smooth(y, mask=used, fill=True, **options)
    np.testing.assert_allclose(sd.smooth(np.where(used, y, filled), **options), filled, atol=1e-5)


def test_a_long_axis_with_a_gap():
    y, w = dense.noisy((3000,)), weights_of("weighted", (3000,))
    filled = sd.smooth(y, weights=w, knots=100, lam=10.0, fill=True)
    np.testing.assert_allclose(filled, Oracle(y, w, (100,), (10.0,)).fitted, atol=1e-4)


def test_an_offset_changes_nothing(either_size):
    y, used = dense.noisy((24, 28)), weights_of("block", (24, 28)) > 0
    plain, moved = (sd.fit(y + offset, mask=used, knots=9) for offset in (0, 1e8))
    np.testing.assert_allclose(moved.lam, plain.lam, rtol=1e-3)
    np.testing.assert_allclose(moved.fitted() - 1e8, plain.fitted(), atol=1e-4)


def test_float32_with_little_noise_keeps_its_sigma():
    y, used = dense.noisy((40, 44), sd=1e-3).astype("f4"), weights_of("random", (40, 44)) > 0
    with as_if_large():
        fit = sd.fit(y, mask=used, knots=20, lam=1e-3)
    assert fit.rss == pytest.approx(Oracle(y, used, (20, 20), (1e-3, 1e-3)).rss, rel=1e-3)


@pytest.mark.parametrize("cells", [[(3, 4)], [(3, 4), (9, 9)], [(5, j) for j in range(12)]])
def test_too_few_cells_for_a_plane_are_still_fitted(cells, either_size):
    y = np.full((10, 12), np.nan)
    for i, j in cells:
        y[i, j] = 7 + j
    filled = sd.smooth(y, fill=True, lam=1.0)
    np.testing.assert_allclose(filled[np.isfinite(y)], y[np.isfinite(y)], atol=1e-4)
    assert np.abs(filled).max() < 50


def test_rss_stays_true_when_lam_rises_far_in_float32():
    y = np.random.default_rng(0).standard_normal((14, 15, 16), "f4")
    used = weights_of("random", y.shape) > 0
    with as_if_large(gather_cells=0):
        fit = sd.fit(y, mask=used)
        residuals = (y - fit.fitted())[used]
    assert min(fit.lam) > 100
    assert fit.rss == pytest.approx(np.sum(residuals.astype(float) ** 2), rel=1e-4)


@pytest.mark.parametrize("settings", [{"gather_cells": 0, "block_cells": 40}, {"small_cells": 999}])
def test_on_a_cluster(client, settings):
    y, w = dense.noisy((24, 28)), weights_of("weighted", (24, 28))
    with as_if_large(**settings):
        fitted = sd.smooth(da.from_array(y, 14), weights=w, knots=(9, 11), lam=1.0).compute()
    exact = np.where(w > 0, Oracle(y, w, (9, 11), (1.0, 1.0)).fitted, np.nan)
    np.testing.assert_allclose(fitted, exact, atol=0.01 * NOISE)


def test_warns_with_the_figure_when_it_stops_short():
    y, w = dense.noisy((60, 70)), weights_of("weighted", (60, 70))
    with (
        dask.config.set({"sandwich.solver-steps": 1}),
        pytest.warns(ConvergenceWarning, match=r"error of about \d+\.\d%") as issued,
    ):
        sd.fit(y, weights=w**4, lam=0.01)
    assert issued[0].filename == __file__
