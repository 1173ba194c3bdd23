"""The ways to mark a cell as missing, and what comes back there."""

import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import ndimage, optimize

import sandwich_dask as sd
from sandwich_dask.errors import InputError
from tests import dense
from tests.models.grid.weighted.cases import NOISE, Oracle, rms, weights_of


def test_every_way_to_say_missing_agrees_and_unused_values_do_not_matter(either_size):
    y, used = dense.noisy((20, 24)), weights_of("random", (20, 24)) > 0
    expected = sd.smooth(y, mask=used, knots=8)
    np.testing.assert_array_equal(np.isnan(expected), ~used)
    hidden = np.ma.masked_array(np.where(used, y, 1e300), ~used)
    for data, options in [
        (np.where(used, y, np.nan), {}),
        (np.where(used, y, -np.inf).astype(">f8"), {}),
        (hidden, {}),
        (da.from_array(hidden, 15), {}),
        (hidden.data, {"mask": zarr.array(used.astype("u1"))}),
        (hidden.data, {"weights": used}),
        (y, {"mask": used, "weights": np.where(used, 1, np.nan)}),
    ]:
        np.testing.assert_allclose(sd.smooth(data, knots=8, **options), expected, atol=1e-6)


def test_a_ball_keeps_its_value_to_its_edge(either_size):
    ball = np.sum((np.indices((20, 20, 20)) - 9.5) ** 2, 0) < 64
    volume = (100 * ball).astype("u1")
    np.testing.assert_allclose(sd.smooth(volume, mask=ball), np.where(ball, 100, np.nan), atol=1e-4)
    np.testing.assert_allclose(sd.smooth(volume, mask=ball, fwhm=4, fill=True), 100, atol=1e-4)


def test_fills_sea_temperature_better_than_any_gaussian():
    import iris_sample_data

    path = f"{iris_sample_data.path}/ostia_monthly.nc"
    sea = xr.load_dataset(path, decode_timedelta=False)["surface_temperature"]
    hidden = sea.notnull().values & (np.random.default_rng(0).random(sea.shape) < 0.2)
    given = sea.where(~hidden)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.errors.UndersmoothingWarning)  # it is an analysis
        filled = given.sandwich.smooth(fill=True)
    used, level = given.notnull().values.astype("f4"), float(given.mean())
    values = (given - level).fillna(0).values

    def gaussian(log_sd):
        top, bottom = (ndimage.gaussian_filter(a, np.exp(log_sd))[hidden] for a in (values, used))
        return rms(level + top / np.maximum(bottom, 1e-30) - sea.values[hidden])

    best = optimize.minimize(gaussian, np.log([0.3, 0.5, 0.6]), method="COBYLA", tol=0.02).fun
    assert rms((filled - sea).values[hidden]) < best
    land = sea[:2].sandwich.smooth(["latitude", "longitude"], lam=1.0).isnull()
    np.testing.assert_array_equal(land, sea[:2].isnull())


@pytest.mark.parametrize("per", [None, 1])
def test_an_empty_slice_is_nan_and_harms_no_other(per, either_size):
    y = np.stack([dense.noisy((20, 24), seed=i) + 100 * i for i in range(3)], axis=1)
    used = weights_of("block", (20, 24))[:, None] > 0
    options = {"mask": used, "knots": 8, "per": per, "fill": True}
    alone = sd.smooth(y[:, [0, 2]], (0, 2), **options)
    y[:, 1] = np.nan
    fit = sd.fit(da.from_array(y, (10, 2, 24)), (0, 2), **options)
    assert np.isnan(fit.fitted()[:, 1]).all()
    np.testing.assert_allclose(
        fit.fitted()[:, [0, 2]], alone, atol=0.1 * NOISE if per is None else 1e-5
    )
    if per:
        np.testing.assert_array_equal(np.isnan([fit.lam[0], fit.sigma]), [[0, 1, 0]] * 2)
        assert fit.summary()["fwhm"]["0"][1] is None


def test_questions_and_a_saved_fit(tmp_path, either_size):
    used = weights_of("random", (20, 37)) > 0
    plane = np.add.outer(2.0 * np.arange(20), -np.arange(37))
    fit = sd.fit(da.from_array(plane, (9, 11)), mask=used, knots=8, lam=1.0)
    np.testing.assert_allclose(fit.derivative((1, 0)), np.where(used, 2, np.nan), atol=1e-6)
    np.testing.assert_allclose(fit.predict([None, None]), plane, atol=1e-6)
    shown = fit.plot().axes[1].images[0].get_array()
    np.testing.assert_array_equal(np.ma.getmaskarray(shown), ~used)
    fit.save(tmp_path / "fit")
    loaded = sd.load_fit(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.fitted(), fit.fitted())
    np.testing.assert_array_equal(np.isnan(loaded.fitted(chunks=(20, 3))), ~used)
    np.testing.assert_array_equal(loaded.standard_error(), fit.standard_error())


def test_a_lazy_mask_serves_a_series_and_labelled_ones_must_match(either_size):
    used = weights_of("block", (12, 14)) > 0
    y = np.stack([dense.noisy((12, 14), seed=i) for i in range(3)], axis=-1)
    array = xr.DataArray(y, {"x": np.arange(14)}, ("y", "x", "t")).chunk(t=2)
    mask = xr.DataArray(used.T, {"x": np.arange(14)}, ("x", "y")).chunk(x=5)
    found = array.sandwich.smooth(["y", "x"], mask=mask, knots=6, lam=1.0).values
    exact = Oracle(y[..., 2], used, (6, 6), (1.0, 1.0)).fitted
    np.testing.assert_allclose(found[..., 2], np.where(used, exact, np.nan), atol=0.01 * NOISE)
    with pytest.raises(InputError, match="different coordinates"):
        array.sandwich.smooth(["y", "x"], mask=mask.assign_coords(x=mask.x + 1))
