"""A local fit gives all that a global one does, and the same numbers."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.ndimage import gaussian_filter

import sandwich_dask as sd
from sandwich_dask.models.grid.problem import Problem
from tests import dense

pytestmark = pytest.mark.usefixtures("small_core")
SHAPE, NOISE = (44, 70, 52), 0.3


def rough(shape=SHAPE, axes=None):
    rng = np.random.default_rng(0)
    truth = gaussian_filter(rng.normal(size=shape), 2, mode="wrap", axes=axes)
    truth /= truth.std()
    return truth, truth + NOISE * rng.normal(size=shape)


def both(monkeypatch, y, chunks=(16, 25, 20), **options):
    """The local fit of a stored array, and the global one with its knots and lam."""
    source = y if chunks is None else zarr.create_array({}, data=y, chunks=chunks)
    local = sd.fit(source, **options)
    assert local.summary()["path"] == "local"
    with monkeypatch.context() as patch:
        patch.setattr(Problem, "may_be_local", False)
        whole = sd.fit(y, **options | {"lam": local.lam, "knots": local.knots, "fwhm": None})
    assert whole.summary()["path"] == "global"
    return local, whole


UNEVEN = np.cumsum(np.random.default_rng(1).uniform(0.6, 1.4, SHAPE[1]))
OPTIONS = {
    "defaults": {},
    "cyclic": {"period": (None, 70, 52)},
    "uneven and falling": {"coords": (-np.arange(44.0), UNEVEN, None)},
    "smoothing spline": {"coords": (None, UNEVEN, None), "basis": {1: "smoothing-spline"}},
    "a narrow fwhm": {"fwhm": 3.0},
    "every knot": {"knots": (43, 69, 51)},
    "other orders": {"degree": (1, 3, 5), "penalty_order": (1, 2, 3)},
    "axes out of order": {"axis": (2, 0, 1)},
}


@pytest.mark.parametrize("chunks", [None, (16, 25, 20)])
@pytest.mark.parametrize("name", OPTIONS)
def test_every_result_is_the_global_fits(name, chunks, monkeypatch):
    local, whole = both(monkeypatch, rough()[1], chunks, **OPTIONS[name])
    other = [np.array([-30.2, -3, -11.5]) if "falling" in name else np.array([30.2, 3, 11.5])]
    other += [np.linspace(5, 40, 90), None]
    for ask in (
        lambda fit: fit.fitted(),
        lambda fit: fit.derivative((1, 0, 1)),
        lambda fit: fit.predict(other),
        lambda fit: fit.standard_error() / fit.sigma,
    ):
        np.testing.assert_allclose(ask(local), ask(whole), atol=1e-5)
    assert (local.edf, *local.fwhm) == pytest.approx((whole.edf, *whole.fwhm))
    assert local.sigma == pytest.approx(whole.sigma, rel=0.02)


def test_against_the_dense_formula_in_float32_with_a_level():
    y = (rough()[1] + 50).astype("f4")
    fit = sd.fit(da.from_array(y, 20))
    smoothers = {k: dense.smoother(np.arange(n), n - 1, fit.lam[k]) for k, n in enumerate(SHAPE)}
    assert fit.fitted().dtype == "f4"
    assert np.abs(fit.fitted() - dense.smooth(y, smoothers)).max() < 0.002 * NOISE


@pytest.mark.parametrize("chunks", [(1, 70, 52), (44, 9, 9), (30, 30, 30)])
def test_chunks_change_nothing(chunks):
    y = rough()[1].astype("f4")
    lazy = sd.smooth(da.from_array(y, chunks))
    assert lazy.chunksize == chunks
    assert np.abs(lazy - sd.smooth(y)).max() < 0.001 * NOISE


def test_on_a_cluster_through_the_accessor(client):
    y = rough()[1]
    array = xr.DataArray(y, dims=("z", "y", "x"), name="scan").chunk(20)
    fit = array.sandwich.fit()
    assert fit.summary()["path"] == "local"
    np.testing.assert_allclose(fit.fitted(), sd.smooth(y), atol=1e-5)


def test_slices_along_per_get_their_own_lam_and_others_are_carried(monkeypatch):
    truth, y = rough((2, 3, 120, 110), axes=(2, 3))
    y[1] = truth[1] + 3 * (y[1] - truth[1])
    local, whole = both(monkeypatch, y, (1, 2, 50, 60), axis=(2, 3), per=0)
    np.testing.assert_allclose(local.fitted(), whole.fitted(), atol=1e-5)
    np.testing.assert_allclose(local.sigma, [NOISE, 3 * NOISE], rtol=0.03)
    assert local.lam[0][1] > 2 * local.lam[0][0]


@pytest.mark.parametrize("options", [{}, {"period": (None, 70, 52)}])
def test_a_saved_fit_needs_no_source(options, tmp_path):
    store = {}
    fit = sd.fit(zarr.create_array(store, data=rough()[1], chunks=(16, 25, 20)), **options)
    expected = [np.asarray(a) for a in (fit.fitted(), fit.derivative(1), fit.standard_error())]
    fit.save(tmp_path / "fit.zarr")
    store.clear()
    loaded = sd.load_fit(tmp_path / "fit.zarr")
    found = (loaded.fitted(), loaded.derivative(1), loaded.standard_error())
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert (loaded.lam, loaded.sigma) == (fit.lam, fit.sigma)


def test_changing_the_input_afterwards_leaves_the_fit_alone(tmp_path):
    y = rough()[1]
    fit, expected = sd.fit(y), sd.smooth(y)
    fit.plot(tmp_path / "fit.png")
    y[...] = 0
    np.testing.assert_array_equal(fit.fitted(), expected)


def holes(kind):
    z, y, x = np.ogrid[: SHAPE[0], : SHAPE[1], : SHAPE[2]]
    if kind == "speckle":
        return np.random.default_rng(2).random(SHAPE) < 0.2
    return np.broadcast_to((y - 30) ** 2 + (x - 20) ** 2 + (z - 20) ** 2 < 50, SHAPE)


@pytest.mark.parametrize("given", ["nan", "mask", "weights", "fill"])
@pytest.mark.parametrize("kind", ["speckle", "ball"])
def test_missing_cells_and_weights(kind, given, monkeypatch, tmp_path):
    y, missing = rough()[1], holes(kind)
    options = {
        "mask": {"mask": ~missing},
        "weights": {"weights": ~missing * np.linspace(0.5, 1.5, SHAPE[2])},
        "fill": {"fill": True},
    }.get(given, {})
    y = np.where(missing, np.nan if given in ("nan", "fill") else 1e6, y)
    local, whole = both(monkeypatch, y, **options)
    found = np.asarray(local.fitted())
    assert np.array_equal(np.isnan(found), missing & (given != "fill"))
    assert np.std((found - whole.fitted())[~missing]) < 0.02 * NOISE
    if given == "nan":
        np.testing.assert_allclose(sd.smooth(da.from_array(y, 27)), found, atol=0.01 * NOISE)
        local.save(tmp_path / "fit.zarr")
        loaded = sd.load_fit(tmp_path / "fit.zarr").fitted()
        np.testing.assert_allclose(loaded, found, atol=0.1 * NOISE)


def test_a_hole_wider_than_the_halo_is_filled_near_the_datas_level():
    y = rough((200, 180))[1] + 10
    y[30:170, 30:150] = np.nan
    fit = sd.fit(da.from_array(y, 64), fill=True)
    assert fit.summary()["path"] == "local"
    low, high, filled = np.nanmin(y), np.nanmax(y), np.asarray(fit.fitted())
    assert low - (high - low) / 4 < filled.min() < filled.max() < high + (high - low) / 4


def test_robust_fits_ignore_spikes():
    truth, y = rough((200, 180))
    clean = np.std(sd.smooth(y) - truth)
    y[5::11, 3::9] += 10
    fit = sd.fit(da.from_array(y, 64), robust=True)
    assert fit.summary()["path"] == "local"
    assert np.std(fit.fitted() - truth) < 1.15 * clean
