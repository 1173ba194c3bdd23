import dask.array as da
import nibabel
import numpy as np
import pytest
import xarray as xr
from nibabel.testing import data_path
from nilearn.image import smooth_img
from scipy import ndimage

import sandwich_dask as sd
from sandwich_dask.models.grid.result.display import as_text
from tests.noises import brain, noise

FWHM = np.sqrt(8 * np.log(2))


def gaussian(values, **options):
    return np.asarray(sd.smooth(values, method="gaussian", **options))


@pytest.mark.parametrize("shape", [(300,), (3, 1, 40), (21, 30, 17)])
@pytest.mark.parametrize("width", [0.1, 0.8, 6])
def test_it_is_scipys_filter_in_any_chunks(shape, width, small_boxes):
    values = noise("white", shape)
    expected = ndimage.gaussian_filter(values, width)
    for array in values, da.from_array(values, 11):
        np.testing.assert_allclose(gaussian(array, fwhm=width * FWHM), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["anatomical.nii", "example4d.nii.gz", "functional.nii"])
@pytest.mark.filterwarnings("ignore:The value 0 fills")
def test_a_scan_comes_out_as_from_nilearn(name, tmp_path):
    source = data_path / name
    sd.smooth_store(source, tmp_path / "out.nii", method="gaussian", fwhm=6)
    expected = smooth_img(source, 6).get_fdata()
    found = nibabel.load(tmp_path / "out.nii").get_fdata()
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6 * expected.max())


@pytest.mark.parametrize("fill", [False, True])
def test_holes_masks_and_weights_are_normalised_away(fill, small_boxes):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(40, 30)), rng.uniform(0.1, 2, (40, 30))
    values[5:25, 5:25], mask = np.nan, rng.random(30) > 0.2
    used = weights * mask * np.isfinite(values)
    with np.errstate(invalid="ignore"):
        sums, total = (
            ndimage.gaussian_filter(a, 1.5) for a in (np.nan_to_num(values) * used, used)
        )
        expected = np.where(fill | (used > 0), sums / total, np.nan)
    options = {"fwhm": 1.5 * FWHM, "mask": mask, "weights": weights, "fill": fill}
    np.testing.assert_allclose(gaussian(da.from_array(values, 9), **options), expected, atol=1e-12)


@pytest.mark.parametrize("period", [None, 11.0])
@pytest.mark.parametrize("order", [1, -1])
def test_uneven_samples_are_weighed_by_their_distance(period, order, small_boxes):
    x = np.sort(np.random.default_rng(1).uniform(0, 10, 50))[::order]
    values, apart = noise("white", (50, 2)), np.abs(np.subtract.outer(x, x))
    apart = np.minimum(apart, period - apart) if period else apart
    weights = np.exp(-0.5 * (apart / 0.7) ** 2) * (apart < 2.8)
    found = gaussian(da.from_array(values, 12), axis=0, coords=x, period=period, fwhm=0.7 * FWHM)
    np.testing.assert_allclose(found, weights @ values / weights.sum(1)[:, None], atol=1e-12)


def test_a_cyclic_axis_wraps(small_boxes):
    values = noise("white", (24, 10))
    found = gaussian(da.from_array(values, 7), fwhm=4 * FWHM, period=(24, None))
    np.testing.assert_allclose(found, ndimage.gaussian_filter(values, 4, mode=("wrap", "reflect")))


@pytest.mark.parametrize(("kind", "missing"), [("white", 0), ("white", 0.3), ("blurred", 0)])
def test_the_chosen_width_is_as_good_as_one_tuned_on_the_truth(kind, missing):
    truth = brain()
    seen = np.random.default_rng(2).random(truth.shape) >= missing
    values = np.where(seen, truth + 0.08 * noise(kind, truth.shape), np.nan)
    best = min(np.nanstd(gaussian(values, fwhm=w) - truth) for w in np.geomspace(1.2, 4, 12))
    assert np.nanstd(gaussian(values) - truth) < 1.03 * best


def test_each_slice_gets_its_own_width_and_a_given_one_is_kept(tmp_path):
    truth = brain()[:, :, 20]
    values = truth + np.reshape([0.02, 0.3], (2, 1, 1)) * noise("white", (2, 64, 64))
    da.to_zarr(da.from_array(values, 32), tmp_path / "in.zarr")
    options = {"method": "gaussian", "per": 0, "fwhm": (None, 1.5)}
    (fit,) = sd.smooth_store(tmp_path / "in.zarr", tmp_path / "out.zarr", **options).fits.values()
    chosen, given = fit["fwhm"].values()
    assert chosen[1] > 3 * chosen[0]
    np.testing.assert_allclose(given, 1.5)
    expected = ndimage.gaussian_filter(values[1], np.array([chosen[1], 1.5]) / FWHM)
    np.testing.assert_allclose(da.from_zarr(tmp_path / "out.zarr")[1], expected, atol=1e-12)


def test_a_jobs_widths_are_shown_with_their_units(tmp_path):
    days = np.arange("2024-01-01", "2024-02-01", dtype="M8[D]")
    coords = {"time": days, "x": ("x", np.arange(8.0), {"units": "km"})}
    xr.Dataset({"a": (("time", "x"), np.ones((31, 8)))}, coords).to_netcdf(tmp_path / "in.nc")
    options = {"method": "gaussian", "dim": ["time", "x"], "fwhm": ("72h", "2500m")}
    text = as_text(sd.smooth_store(tmp_path / "in.nc", tmp_path / "out.nc", **options).fits["a"])
    assert text.split()[-6:] == ["time", "3", "d", "x", "2.5", "km"]


def test_years_are_shown_in_the_axis_own_calendar():
    years = xr.date_range("2000", periods=40, freq="YS", calendar="360_day", use_cftime=True)
    series = xr.DataArray(noise("white", (40,)), {"time": years})
    assert repr(series.sandwich.fit(fwhm="10y")).splitlines()[2].endswith(" 10 y")


def test_given_widths_read_nothing():
    def unreadable(block):
        raise AssertionError

    lazy = da.ones((20, 20), chunks=10).map_blocks(unreadable, meta=np.empty((0, 0)))
    assert sd.smooth(lazy, method="gaussian", fwhm=3).chunks == lazy.chunks


def test_clean_data_is_left_alone_with_a_warning():
    with pytest.warns(sd.UndersmoothingWarning, match="give fwhm"):
        np.testing.assert_allclose(gaussian(brain()), brain(), atol=0.02)


def test_a_width_in_the_wrong_unit_is_refused():
    with pytest.raises(sd.InputError, match=r"fwhm for .* is 6000.*Check its unit"):
        gaussian(np.ones((20, 20)), fwhm=6000)
