"""Standard errors with holes and weights, and of derivatives, against the dense formula."""

from pathlib import Path

import dask
import dask.array as da
import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from nilearn.datasets import load_mni152_brain_mask
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import sandwich_dask as sd
from tests import dense
from tests.models.grid.weighted.cases import NOISE, Oracle, as_if_large, weights_of


@pytest.fixture
def estimated(monkeypatch):
    """Give small fits the errors of large ones."""
    monkeypatch.setattr("sandwich_dask.models.grid.result.errors._EXACT_WORK", 0)


def coast(shape):
    return ndimage.gaussian_filter(np.random.default_rng(3).standard_normal(shape), 3) > -0.02


def brain():
    return np.asarray(load_mni152_brain_mask().dataobj)[20:180:5, 20:220:5, 60] > 0


def sea():
    path = Path(iris_sample_data.path, "ostia_monthly.nc")
    with xr.open_dataset(path, decode_timedelta=False) as data:
        return np.isfinite(data.surface_temperature[0, :, 110:180].values)


def worst(found, exact, where, share=0.95):
    return np.quantile(np.abs(found / exact - 1)[where], share)


@pytest.mark.parametrize("order", [None, (1, 0), (1, 2)])
@pytest.mark.parametrize("kind", [None, "weighted"])
def test_a_small_fit_s_are_exact(kind, order):
    y, w = dense.noisy((20, 24)), weights_of(kind, (20, 24)) if kind else None
    fit = sd.fit(y, weights=w, knots=(12, 23), lam=(0.3, 2.0), fill=True)
    exact = Oracle(y, 1 if w is None else w, (12, 23), (0.3, 2.0)).error(order)
    assert_allclose(fit.standard_error(order), fit.sigma * exact, rtol=1e-5)


@pytest.mark.parametrize("kind", ["coast", "random", "weighted", "heavy"])
@pytest.mark.parametrize(
    ("shape", "knots", "lam"),
    [
        ((400,), (399,), (2.0,)),
        ((900,), (60,), (30.0,)),
        ((30, 34), (29, 33), (0.003, 0.01)),
        ((30, 34), (29, 33), (0.3, 4.0)),
        ((90, 100), (12, 20), (5.0, 10.0)),
        ((9, 10, 11), (8, 9, 10), (0.1, 0.2, 0.3)),
    ],
)
def test_the_estimate_is_within_a_tenth(shape, knots, lam, kind, estimated):
    y, w = dense.noisy(shape), coast(shape) if kind == "coast" else weights_of(kind, shape)
    fit, exact = sd.fit(y, weights=w, knots=knots, lam=lam), Oracle(y, w, knots, lam)
    found = fit.standard_error() / fit.sigma
    assert_array_equal(np.isnan(found), w == 0)
    assert worst(found, exact.error(), w > 0) < 0.1
    order = (1, 0, 0)[: len(shape)]
    assert worst(fit.standard_error(order) / fit.sigma, exact.error(order), w > 0) < 0.1


@pytest.mark.parametrize("lam", [0.002, 0.03])
@pytest.mark.parametrize("mask", [brain, sea])
def test_with_little_smoothing_on_real_masks(mask, lam, estimated):
    used = mask()
    y, knots = dense.noisy(used.shape), tuple(n - 1 for n in used.shape)
    fit = sd.fit(y, mask=used, knots=knots, lam=lam, fill=True)
    exact, rim = Oracle(y, used, knots, (lam, lam)), used & ~ndimage.binary_erosion(used)
    for order in (0, 0), (1, 0), (0, 1):
        found, wanted = fit.standard_error(order) / fit.sigma, exact.error(order)
        assert worst(found, wanted, used) < 0.1
        assert worst(found, wanted, rim) < 0.2
        assert 0.7 < (found / wanted)[~used].min() < (found / wanted)[~used].max() < 3


def test_the_outliers_of_a_robust_fit_count_as_holes(monkeypatch):
    used, y = coast((36, 38)), dense.noisy((36, 38))
    y += 10 * (np.random.default_rng(1).random(y.shape) < 0.05)
    fit = sd.fit(y, mask=used, knots=(35, 37), lam=10.0, robust=True)
    exact = {order: fit.standard_error(order) for order in [(0, 0), (1, 0)]}
    monkeypatch.setattr("sandwich_dask.models.grid.result.errors._EXACT_WORK", 0)
    for order, wanted in exact.items():
        assert 0 < worst(fit.standard_error(order), wanted, used) < 0.1


def test_weights_may_span_four_decades_across_the_array(estimated):
    w = brain() * np.logspace(-2, 2, 40)
    y = dense.noisy(w.shape)
    fit = sd.fit(y, weights=w, knots=(31, 39), lam=1.0)
    exact = Oracle(y, w, (31, 39), (1.0, 1.0)).error()
    assert worst(fit.standard_error() / fit.sigma, exact, w > 0) < 0.1


@pytest.mark.parametrize("lines", [1, 70])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_on_one_axis_the_estimate_is_exact(order, lines, estimated):
    y = dense.noisy((50, lines))
    w = weights_of("random", y.shape) * np.random.default_rng(2).lognormal(0, 1, y.shape)
    fit = sd.fit(y, 0, weights=w, knots=49, lam=0.01, fill=True, noise="white")
    found = fit.standard_error(order)[:, -1]
    exact = Oracle(y[:, -1], w[:, -1], (49,), (0.01,)).error((order,))
    assert_allclose(found / found.mean(), exact / exact.mean(), rtol=1e-4)


@pytest.mark.parametrize("order", [None, (1, 0), (1, 1)])
def test_for_equal_weights_the_estimate_is_exact(order, estimated):
    y, w = dense.noisy((20, 24)), np.full((20, 24), 1e4)
    fit = sd.fit(y.T, (1, 0), weights=w.T, knots=(19, 23), lam=(100.0, 1000.0))
    exact = Oracle(y, w, (19, 23), (100.0, 1000.0)).error(order)
    assert_allclose(fit.standard_error(order).T / fit.sigma, exact, rtol=1e-4)


@pytest.mark.parametrize("lam", [0.01, 1e4, 1e12])
@pytest.mark.parametrize(
    "options",
    [
        {"period": (None, 36)},
        {"basis": "smoothing-spline", "coords": [np.arange(30.0) ** 1.2, -np.arange(36.0)]},
        {"degree": 1, "penalty_order": 1},
    ],
)
def test_other_axes_agree_with_their_dense_equations(options, lam, monkeypatch):
    used = coast((30, 36))
    fit = sd.fit(dense.noisy(used.shape), mask=used, lam=lam, **options)
    exact = fit.standard_error((1, 0))
    monkeypatch.setattr("sandwich_dask.models.grid.result.errors._EXACT_WORK", 0)
    assert 0 < worst(fit.standard_error((1, 0)), exact, used) < 0.1


@pytest.mark.parametrize(("lam", "weight"), [(0.003, 1), (3.0, 1), (3.0, 100)])
def test_tiles_leave_no_seams(lam, weight, estimated, monkeypatch):
    w = weight * coast((70, 80))
    fit = sd.fit(dense.noisy(w.shape), weights=w, lam=lam, knots=(69, 79))
    whole = fit.standard_error((1, 0))
    monkeypatch.setattr("sandwich_dask.models.grid.result.errors._TILE_BITS", 8)
    assert 0 < worst(fit.standard_error((1, 0)), whole, w > 0, 1) < 0.02


def test_they_grow_beside_a_hole_and_into_it(estimated):
    y, used = dense.noisy((60, 70)), weights_of("block", (60, 70)) > 0
    line = sd.fit(y, mask=used, lam=2.0, fill=True).standard_error()[7:25, 35]
    assert np.all(np.diff(line[5:]) > 0)
    assert line[7] > 1.3 * line[0]
    assert line[-1] > 5 * line[0]


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"period": (None, 300)}])
def test_they_cover_the_truth_and_survive_saving(options, tmp_path):
    rows, columns = np.ogrid[:260, :300]
    truth, used = np.sin(rows / 14) * np.cos(columns * np.pi / 50), coast((260, 300))
    y = np.random.default_rng(0).normal(truth, NOISE).astype("f4")
    fit = sd.fit(da.from_array(y, 100), mask=used, **options)
    errors = fit.standard_error()
    assert errors.chunks == fit.fitted().chunks
    assert 0.9 < np.mean((np.abs(fit.fitted() - truth) < 1.96 * errors).compute()[used]) < 0.99
    fit.save(tmp_path / "fit")
    assert_allclose(sd.load_fit(tmp_path / "fit").standard_error(chunks=77), errors, rtol=1e-5)


@pytest.mark.parametrize("fill", [False, True])
def test_a_fit_in_chunks_keeps_its_weights_in_bins(fill, monkeypatch, tmp_path, estimated):
    monkeypatch.setattr("sandwich_dask.models.grid.weighted.solve.EXACT_CELLS", 0)
    y, w = dense.noisy((90, 100)), weights_of("weighted", (90, 100))
    both = da.from_array(np.stack([y, y * np.nan]), (1, 40, 33))
    with as_if_large():
        sd.fit(both, (1, 2), weights=w, knots=12, lam=20.0, fill=fill).save(tmp_path / "fit")
        fit = sd.load_fit(tmp_path / "fit")
        found = fit.standard_error().compute()
    assert fit._solution.weights.size < both.size / 4
    assert_array_equal(np.isnan(found), np.isnan(fit.fitted()))
    assert worst(found[0], fit.sigma * Oracle(y, w, (12, 12), (20.0, 20.0)).error(), w > 0) < 0.1


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kind", ["mask", "weights", "robust", "one hole"])
def test_the_local_path_gives_those_of_the_global(kind, lazy, tmp_path, small_core, monkeypatch):
    y, used = dense.noisy((130, 140)), coast((130, 140))
    options = {"mask": {"mask": used}, "weights": {"weights": 3 * used}, "robust": {"robust": True}}
    options = options.get(kind, {}) | {"knots": (129, 139), "lam": 1.0}
    y[70, 71] = np.nan
    fit = sd.fit(da.from_array(y, 50) if lazy else y, **options)
    assert fit._solution.source is not None
    found = np.asarray(fit.standard_error())
    fit.save(tmp_path / "fit")
    assert_allclose(sd.load_fit(tmp_path / "fit").standard_error(), found, rtol=1e-4)
    monkeypatch.undo()
    with dask.config.set({"sandwich.task-cells": 2**20}):
        whole = sd.fit(y, **options)
    assert whole._solution.source is None
    assert_allclose(found / fit.sigma, whole.standard_error() / whole.sigma, rtol=0.05)


def test_a_slope_s_error_has_the_slope_s_units():
    depth = xr.DataArray(2.0 * np.arange(50), dims="z", attrs={"units": "m"})
    heat = xr.DataArray(dense.noisy((50,)), {"z": depth}, "z", attrs={"units": "K"})
    fit = heat.sandwich.fit(lam=3.0)
    error = fit.standard_error({"z": 1})
    assert error.attrs["units"] == "K m-1"
    assert_allclose(error, float(fit.sigma) * Oracle(heat.values, 1, (49,), (3.0,)).error((1,)) / 2)


def test_on_a_cluster(client, estimated, monkeypatch):
    monkeypatch.setattr("sandwich_dask.models.grid.weighted.solve.EXACT_CELLS", 0)
    y, w = dense.noisy((60, 70)), weights_of("weighted", (60, 70))
    with as_if_large():
        fit = sd.fit(da.from_array(y, 35), weights=w, knots=6, lam=20.0)
        found = fit.standard_error().compute() / fit.sigma
    assert worst(found, Oracle(y, w, (6, 6), (20.0, 20.0)).error(), w > 0) < 0.1
