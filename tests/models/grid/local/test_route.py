"""The default keeps the detail of large arrays, and leaves smooth fields their one read."""

import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import sandwich_dask as sd
from bench import brain
from sandwich_dask.engine.runtime.execution import reporting
from sandwich_dask.models.grid.api import plan
from tests import dense


def noisy(truth, noise=0.05):
    return truth + np.float32(noise) * np.random.default_rng(0).standard_normal(truth.shape, "f4")


def over_oracle(fit, y, truth, sigmas):
    errors = [brain.rmse(gaussian_filter(y, sigma), truth) for sigma in sigmas]
    assert 0 < np.argmin(errors) < len(sigmas) - 1, "the best Gaussian is not among these"
    return brain.rmse(np.asarray(fit.fitted()), truth) / min(errors)


@pytest.fixture
def small_survey(small_core, monkeypatch):
    monkeypatch.setattr("sandwich_dask.models.grid.survey.TILE_CELLS", 2**12)
    monkeypatch.setattr("sandwich_dask.models.grid.survey.SURVEY_CELLS", 2**17)


def slide(side):
    return brain.tiled([slice(0, side)] * 2, brain.crop()[:, :, 64])


@pytest.mark.parametrize(("period", "sigmas"), [(100, (4, 5, 6.5)), (2000, (40, 55, 75))])
def test_a_million_samples_of_a_sine(period, sigmas):
    truth = np.sin(2 * np.pi * np.arange(10**6, dtype="f4") / period)
    y = noisy(truth, 0.3)
    assert over_oracle(sd.fit(da.from_array(y, 2**18)), y, truth, sigmas) < 1


def test_a_long_series_with_a_gap_in_its_coordinates():
    x = np.r_[np.arange(6000), 16_000 + np.arange(6000)].astype(float)
    truth = np.sin(x / 8)
    y = noisy(truth, 0.3)
    fit, half = sd.fit(y, coords=x), sd.fit(y[:6000])
    assert brain.rmse(fit.fitted(), truth) < 1.1 * brain.rmse(half.fitted(), truth[:6000])
    np.testing.assert_allclose(fit.standard_error()[:5900], half.standard_error()[:5900], rtol=0.15)


def test_samples_that_crowd_into_few_segments_are_told():
    y = noisy(np.sin(np.arange(9000) / 8), 0.3)
    with pytest.warns(sd.KnotsWarning, match="more even scale"):
        sd.fit(y, coords=np.geomspace(1, 1e5, len(y)))


def test_a_real_slide_with_more_knots_than_a_spectrum_can_have():
    truth = brain.tiled([slice(0, 9000), slice(0, 256)], brain.crop()[:, :, 64])
    y = noisy(truth)
    fit = sd.fit(y)
    assert fit.knots == (8999, 255)
    assert over_oracle(fit, y, truth, (0.6, 0.8, 1.0)) < 1


def test_a_smooth_field_keeps_the_knots_and_the_result_of_its_shape(small_survey):
    y = dense.noisy((700, 600))
    fit = sd.fit(da.from_array(y, 200))
    assert fit.summary()["path"] == "global"
    assert fit.knots == plan(y).knots
    np.testing.assert_allclose(fit.fitted(), sd.smooth(y, knots=fit.knots), atol=1e-9)


def test_a_wide_smoother_gets_fewer_knots_and_one_read(small_survey):
    truth = gaussian_filter(np.random.default_rng(1).normal(size=(900, 800)), 6)
    truth /= truth.std()
    y = noisy(truth, 1.0)
    fit = sd.fit(da.from_array(y, 200))
    assert fit.summary()["path"] == "global"
    assert plan(y).knots[0] < fit.knots[0] < 450
    assert over_oracle(fit, y, truth, (2, 2.6, 3.4)) < 1


@pytest.mark.parametrize("corner", [(0, 0), (300, 1000), (777, 520), (1400, 90)])
def test_a_specimen_that_the_survey_may_miss(corner, small_survey):
    truth = np.zeros((1600, 1600), "f4")
    truth[corner[0] :, corner[1] :][:160, :160] = slide(160)
    y = noisy(truth)
    fit = sd.fit(da.from_array(y, 300))
    assert over_oracle(fit, y, truth, (0.7, 1.0, 1.3, 1.6, 2.0, 2.6, 3.4)) < 1.07
    assert sd.fit(y).lam == pytest.approx(fit.lam)


@pytest.mark.parametrize("pad", [((37, 300), (0, 0)), ((500, 700), (650, 420))])
@pytest.mark.filterwarnings("ignore:The value 3 fills")
def test_constant_padding_does_not_change_the_choice(pad, small_survey):
    y = noisy(slide(512))
    plain, padded = sd.fit(y), sd.fit(np.pad(y, pad, constant_values=3))
    assert padded.fwhm == pytest.approx(plain.fwhm, rel=0.05)
    assert padded.sigma == pytest.approx(plain.sigma, rel=0.03)


def test_blank_channels_keep_the_others_on_the_local_path(small_core):
    truth = brain.crop()[30:78, 30:78, 30:78]
    y = np.stack([noisy(truth), noisy(0 * truth), 0 * truth])
    fit = sd.fit(y, per=0)
    assert fit.summary()["path"] == "local"
    result = fit.fitted()
    np.testing.assert_allclose(result[0], sd.smooth(y[0]), atol=1e-4)
    assert result[1].std() < 0.05 * y[1].std()
    assert max(lam.max() for lam in fit.lam) < 300
    assert not result[2].any()


def test_a_bare_lam_keeps_its_knots_and_lost_detail_is_told(small_survey):
    y = noisy(slide(512))
    with pytest.warns(sd.KnotsWarning, match="finer detail along axis 1.*knots="):
        fit = sd.fit(y, lam=(1.0, None))
    assert fit.knots == plan(y).knots


def test_the_plan_gives_both_paths_where_the_data_will_decide():
    terabyte = da.empty((4096, 8192, 8192), chunks=128, dtype="f4")
    either = plan(terabyte).as_dict(2)
    assert (either["path"], either["otherwise"]["path"]) == ("global", "local")
    assert either["bytes_read"] < either["otherwise"]["bytes_read"] < 2.5 * terabyte.nbytes
    worker, larger = (
        plan(array).as_dict(1, cluster=True)["otherwise"]["peak_memory"]
        for array in (terabyte, da.empty((8192, 8192, 16384), chunks=128, dtype="f4"))
    )
    assert larger <= worker < 2e9
    assert plan(terabyte, fwhm=3).as_dict(2)["path"] == "local"
    assert plan(terabyte, lam=1).as_dict(2)["otherwise"] is None


@pytest.mark.parametrize("seed", range(4))
def test_correlated_noise_on_a_smooth_field_calls_for_no_closer_look(seed, small_survey):
    truth = np.multiply.outer(np.sin(np.arange(700) / 40), np.sin(np.arange(600) / 30))
    added = gaussian_filter(np.random.default_rng(seed).normal(size=truth.shape), 1)
    labels = set()
    with reporting(lambda label, *_: labels.add(label)):
        fit = sd.fit(da.from_array(truth + added, 200))
    assert (fit.noise.kind, labels) == ("correlated", {"fit"})
