"""Fits under correlated noise, against the best Gaussian filter and the truth."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.ndimage import gaussian_filter

import sandwich_dask as sd
from sandwich_dask.models.grid import spline
from sandwich_dask.models.grid.problem import pose
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.storage.location import Location
from tests.noises import KINDS, brain, noise, scans, template, waves

TRUTH = brain()[:48, :48, :40]


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def against_oracle(result, values, truth):
    """The error over that of the best Gaussian filter, on the cells that the result has."""
    seen = np.isfinite(result).astype(float)
    blurs = (
        gaussian_filter(values * seen, width) / (gaussian_filter(seen, width) + 1e-12)
        for width in np.geomspace(0.7, 2, 8)
    )
    return rms(result - truth) / min(rms((blur - truth)[seen > 0]) for blur in blurs)


def covered(fit, truth, axis=None):
    return np.mean(np.abs(fit.fitted() - truth) < 1.96 * fit.standard_error(), axis)


@pytest.mark.parametrize("kind", KINDS)
def test_correlated_noise_is_removed_with_no_option(kind):
    y = TRUTH + 0.08 * noise(kind, TRUTH.shape)
    fit = sd.fit(y)
    assert against_oracle(fit.fitted(), y, TRUTH) < 1.08
    assert fit.noise == sd.estimate_noise(y)
    assert (fit.noise.kind, fit.sigma) == ("correlated", pytest.approx(0.08, rel=0.12))


@pytest.mark.parametrize("case", ["scattered holes", "a mask", "padding", "cv", "the local path"])
@pytest.mark.filterwarnings("ignore:The value 0 fills")
def test_it_goes_with(case):
    truth, options = TRUTH, {}
    if case == "padding":
        truth = template()[:, :, 90].astype(float)
    if case == "the local path":
        truth = np.tile(TRUTH[:, :12, :12], (90, 1, 1))
    y = truth + 0.08 * noise("blurred", truth.shape) * (truth > 0)
    if case == "scattered holes":
        options = {"mask": np.random.default_rng(1).random(y.shape) > 0.3}
    if case == "a mask":
        options = {"mask": waves(y.shape) > -0.1}
    fit = sd.fit(y, **options, criterion="cv" if case == "cv" else "gcv")
    assert against_oracle(fit.fitted(), y, truth) < 1.08
    assert (fit.summary()["path"] == "local") == (case == "the local path")


@pytest.mark.parametrize("holes", [False, True])
def test_white_noise_gives_plain_gcv(holes):
    y = TRUTH[0] + 0.05 * noise("white", TRUTH[0].shape)
    y[5:9, 7:20] *= np.nan if holes else 1
    fit, plain = sd.fit(y), sd.fit(y, noise="white")
    np.testing.assert_array_equal(fit.fitted(), plain.fitted())
    assert (plain.noise.kind, plain.noise.sd) == ("white", fit.sigma)


@pytest.mark.parametrize("kind", KINDS)
def test_error_bars_cover_a_smooth_field(kind):
    truth = waves((200, 240))
    fit = sd.fit(truth + 0.3 * noise(kind, truth.shape))
    assert 0.9 < covered(fit, truth) < 0.99


def test_a_given_width_gets_the_noise_for_its_error_bars():
    truth = waves((120, 160))
    y = truth + 0.3 * noise("blurred", truth.shape)
    assert covered(sd.fit(y, fwhm=5), truth) > 0.95
    assert covered(sd.fit(y, fwhm=5, noise="white"), truth) < 0.8


def test_each_slice_of_per_has_its_own_noise():
    truth = waves((120, 160))
    y = truth + np.stack([0.1 * noise("white", truth.shape), 0.4 * noise("blurred", truth.shape)])
    fit = sd.fit(y, per=0)
    assert fit.noise.kind.tolist() == ["white", "correlated"]
    assert fit.noise.sd == pytest.approx([0.1, 0.4], rel=0.1)
    assert fit.noise.correlation[1] == pytest.approx([0, 0.58], abs=0.05)
    for index in range(2):
        assert fit.noise[index] == sd.estimate_noise(y[index])
        np.testing.assert_allclose(fit.fitted()[index], sd.smooth(y[index]), atol=1e-5)
    assert sd.fit(y, per=0, noise=fit.noise).noise == fit.noise


@pytest.mark.parametrize("kind", ["white", "resampled"])
@pytest.mark.parametrize("wrap", [np.asarray, lambda y: da.from_array(y, (50, 2, 90))])
def test_error_bars_follow_carried_slices(kind, wrap, tmp_path):
    levels, truth = np.array([0.2, 0.2, 0.5, 1.5]), waves((120, 160))[:, None]
    y = truth + levels[:, None] * noise(kind, (120, 4, 160), axes=(0, 2))
    fit = sd.fit(wrap(y), (2, 0))
    errors = np.asarray(fit.standard_error())
    assert errors[60, :, 80] / errors[60, -1, 80] == pytest.approx(levels / 1.5, rel=0.1)
    assert 0.9 < np.asarray(covered(fit, truth, (0, 2)))[-1] <= 1
    assert "differs between slices" in repr(fit)
    fit.save(tmp_path / "fit")
    loaded = sd.load_fit(tmp_path / "fit")
    assert loaded.noise == fit.noise
    np.testing.assert_array_equal(loaded.standard_error(), errors)


def test_equal_slices_keep_one_sd():
    errors = sd.fit(waves((300,)) + noise("white", (500, 300)), 1).standard_error()
    assert (errors == errors[0]).all()


def test_slices_too_dear_to_measure_get_a_warning(monkeypatch):
    monkeypatch.setattr("sandwich_dask.models.grid.noise._HELD_CELLS", 0)
    monkeypatch.setattr("sandwich_dask.models.grid.noise._CHEAP_CELLS", 0)
    y = waves((60, 60)) + np.array([0.1, 1])[:, None, None] * noise("white", (2, 60, 60))
    fit = sd.fit(da.from_array(y, (1, 60, 60)), (1, 2))
    with pytest.warns(sd.SandwichWarning, match="Name that dimension in per"):
        fit.standard_error()


def test_a_small_lazy_array_is_read_once_and_chunks_change_nothing():
    y, reads = TRUTH + 0.08 * noise("resampled", TRUTH.shape), []

    def read(block):
        reads.append(block.size)
        return block

    fit = sd.fit(da.from_array(y, 20).map_blocks(read, meta=np.empty((0, 0, 0))))
    assert sum(reads) == y.size
    assert fit.noise == sd.estimate_noise(y)


def test_a_large_lazy_array_is_only_sampled():
    reads = []

    def read(block):
        reads.append(block.size)
        return block

    y = da.random.default_rng(0).standard_normal((400, 128, 128), chunks=(2, 64, 64), dtype="f4")
    found = sd.estimate_noise(y.map_blocks(read, meta=np.empty((0, 0, 0), "f4")), (1, 2))
    assert found.sd == pytest.approx(1, rel=0.03)
    assert sum(reads) < y.size / 8


def test_noise_from_another_array_serves_where_it_is_too_light_to_see():
    y = TRUTH + 0.015 * noise("autoregressive", TRUTH.shape)
    blank = sd.estimate_noise(0.015 * noise("autoregressive", TRUTH.shape, seed=1))
    fit = sd.fit(y, noise=blank)
    assert sd.estimate_noise(y).unclear
    assert fit.noise.sd == blank.sd
    assert rms(fit.fitted() - TRUTH) < 0.95 * 0.015


def test_labelled_noise_is_matched_by_name():
    values = waves((120, 160)) + 0.3 * noise("blurred", (120, 160), axes=[1])
    array = xr.DataArray(values, dims=("y", "x"))
    found = array.sandwich.fit().noise
    assert found.correlation == pytest.approx({"y": 0, "x": 0.58}, abs=0.05)
    assert array.sandwich.noise() == sd.estimate_noise(array) == found
    assert array.to_dataset(name="a").sandwich.noise() == {"a": found}
    assert array.T.sandwich.fit(noise=found).noise.correlation == found.correlation
    with pytest.raises(sd.InputError, match="says nothing of 'z'"):
        array.rename(x="z").sandwich.fit(noise=found)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("pink", "Give 'auto', 'white', 'correlated'"),
        (0.1, "noise is 0.1"),
        (np.ones(3), "noise is array"),
        (sd.Noise.white(1, 3), "along 3 axes, but 2 are smoothed"),
    ],
)
def test_a_wrong_noise_is_refused(given, message):
    with pytest.raises(sd.InputError, match=message):
        sd.fit(np.zeros((9, 9)), noise=given)


def test_clean_data_comes_back_with_one_plain_warning():
    with pytest.warns(
        sd.UndersmoothingWarning, match="no noise to remove.*blur, give fwhm"
    ) as said:
        fit = sd.fit(TRUTH)
    assert len(said) == 1
    assert "noise='correlated'" in str(said[0].message)
    assert rms(fit.fitted() - TRUTH) < 0.01 * TRUTH.std()
    assert "white is assumed" in repr(fit)


@pytest.mark.filterwarnings("ignore:The value 0 fills")
def test_a_scan_whose_noise_is_slight_beside_its_detail_gets_no_warning():
    volumes = scans()[30:100]
    fit = sd.fit(volumes, (0, 1, 2))
    assert fit.edf > 0.8 * volumes.size
    assert 7 < fit.noise.sd < 9  # the two volumes differ as noise of sd 8.9 would


def test_a_field_with_no_noise_says_so():
    with pytest.warns(sd.UndersmoothingWarning, match="no noise to remove"):
        sd.fit(waves((60, 60)))


def test_plain_gcv_under_correlated_noise_names_the_way_out():
    with pytest.warns(sd.UndersmoothingWarning, match="leave out noise='white'"):
        sd.fit(TRUTH + 0.08 * noise("blurred", TRUTH.shape), noise="white")


def test_a_job_reports_its_noise_and_takes_a_record(tmp_path):
    y = waves((120, 160)) + 0.3 * noise("blurred", (120, 160))
    zarr.create_array(tmp_path / "in.zarr", data=y, chunks=(64, 64))
    found = sd.estimate_noise(y)
    for name, given in (("auto", "auto"), ("given", found)):
        report = sd.smooth_store(tmp_path / "in.zarr", tmp_path / f"{name}.zarr", noise=given)
        (summary,) = json.loads(json.dumps(report.fits)).values()
        assert (summary["noise"]["kind"], summary["noise"]["sd"]) == ("correlated", found.sd)
        np.testing.assert_allclose(
            zarr.open_array(tmp_path / f"{name}.zarr")[...], sd.smooth(y), atol=1e-6
        )


def test_a_local_fit_keeps_its_noise_for_a_retry(tmp_path):
    truth = np.tile(TRUTH[:, :12, :12], (90, 1, 1))
    y = truth + np.array([0.06, 0.15])[:, None, None, None] * noise(
        "blurred", (2, *truth.shape), axes=(1, 2, 3)
    )
    problem = pose(y, (1, 2, 3), Options())
    fit, place = spline.fit(problem), Location.parse(tmp_path)
    spline.keep(fit, place)
    again = spline.resume(pose(y, (1, 2, 3), Options()), place)
    assert (fit.summary()["path"], fit.noise.kind) == ("local", "correlated")
    assert fit.summary()["noise"]["unequal"]
    assert again.summary() == fit.summary()
