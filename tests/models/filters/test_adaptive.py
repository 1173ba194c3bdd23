import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import ndimage

import sandwich_dask as sd
from sandwich_dask.cli.main import main
from sandwich_dask.jobs import results
from sandwich_dask.maths.noise.record import Noise
from sandwich_dask.models.grid.problem import pose
from sandwich_dask.models.inputs.options import Options
from tests.noises import noise, template, waves


def adaptive(values, **options):
    return np.asarray(sd.smooth(values, method="adaptive", **options))


def over_oracle(values, truth, result):
    """The error over that of the best Gaussian filter, on the cells that are not missing."""
    seen = np.isfinite(values)
    smooth = (
        ndimage.gaussian_filter(np.nan_to_num(values), w)[seen]
        / ndimage.gaussian_filter(seen * 1.0, w)[seen]
        for w in np.geomspace(0.5, 2, 9)
    )
    best = min(np.linalg.norm(one - truth[seen]) for one in smooth)
    return np.linalg.norm((result - truth)[seen]) / best


def scan(shape=(48, 44, 40), seed=0):
    truth = template()[tuple(slice(a, a + n) for a, n in zip((20, 80, 70), shape, strict=True))]
    return truth, truth + 0.08 * noise("white", shape, seed)


@pytest.mark.parametrize("kind", ["white", "blurred", "zero-filled", "counts"])
@pytest.mark.filterwarnings("ignore:The value 0 fills")
def test_it_beats_the_best_gaussian_on_a_brain(kind):
    truth = template()[20:84, 70:134, 70:118]
    if kind == "counts":
        values = np.random.default_rng(0).poisson(30 * truth) / 30
    else:
        values = truth + 0.08 * noise(kind, truth.shape)
    result = adaptive(values)
    assert over_oracle(values, truth, result) < 0.8
    assert result.sum() == pytest.approx(values.sum(), rel=2e-3)


@pytest.mark.parametrize("name", ["image", "thin", "series"])
def test_it_takes_two_to_four_axes(name):
    truth = {
        "image": template()[:, :, 90],
        "thin": template()[20:100, 60:140, 88:91],
        "series": template()[20:48, 90:118, 80:104, None] * np.linspace(0.9, 1.1, 10),
    }[name]
    values = truth + 0.05 * noise("white", truth.shape)
    assert over_oracle(values, truth, adaptive(values)) < 0.8


@pytest.mark.parametrize(
    ("shape", "holes"), [((90, 100), False), ((40, 40, 40), False), ((90, 100), True)]
)
def test_a_smooth_field_gets_the_splines_result(shape, holes):
    values = waves(shape) + 0.5 * noise("white", shape)
    if holes:
        values[20:50, 30:70] = np.nan
    np.testing.assert_array_equal(adaptive(values), sd.smooth(values))


def test_a_specimen_between_the_tiles_is_found(monkeypatch):
    monkeypatch.setattr("sandwich_dask.models.grid.survey.TILE_CELLS", 2**12)
    monkeypatch.setattr("sandwich_dask.models.grid.survey.SURVEY_CELLS", 2**14)
    truth = np.zeros((512, 512))
    truth[10:50, 70:120] = 1
    values = truth + 0.1 * noise("white", truth.shape)
    assert np.nanmax(pose(values, None, Options()).survey.tiles().values) < 0.6
    assert np.std((adaptive(values) - truth)[:64, 64:128]) < 0.04


def test_masked_cells_come_back_missing_and_leak_nothing():
    truth, values = scan()
    mask = np.random.default_rng(1).random(truth.shape) > 0.1
    mask[25:, 25:] = False
    holed = np.where(mask, values, np.nan)
    result = adaptive(np.where(mask, values, 1e6), mask=mask)
    np.testing.assert_array_equal(np.isnan(result), ~mask)
    np.testing.assert_allclose(result, adaptive(holed), atol=1e-6)
    assert over_oracle(holed, truth, result) < 0.8


def test_fill_gives_every_cell_a_value(small_boxes):
    truth, values = scan((64, 64, 1))
    gaps = np.random.default_rng(1).random(truth.shape) < 0.05
    values[gaps], values[35:, 35:] = np.nan, np.nan
    result = adaptive(values, fill=True)
    assert np.abs(result - truth)[:35][gaps[:35]].mean() < 0.05
    assert 0 < result[35:, 35:].min() < result.max() < 1.2
    np.testing.assert_allclose(adaptive(da.from_array(values, 20), fill=True), result, atol=8e-4)


def test_chunks_and_workers_change_nothing(small_boxes, client):
    values = scan((64, 50, 20))[1].astype("f4")
    values[:30, :20] = np.nan
    lazy = sd.smooth(da.from_array(values, (33, 17, 20)), method="adaptive")
    assert (lazy.dtype, lazy.chunksize) == ("f4", (33, 17, 20))
    np.testing.assert_allclose(lazy.compute(), adaptive(values), atol=1e-5)


def test_a_large_array_takes_the_compiled_loops_whichever_axis_is_thin(monkeypatch, small_boxes):
    values = scan((50, 44, 6))[1]
    model = Noise(0.08, ((1, 0.3), (1,), (1, 0.1)))
    plain = adaptive(values, noise=model)
    monkeypatch.setattr("sandwich_dask.models.filters.adaptive._COMPILED_CELLS", 1)
    monkeypatch.setattr("sandwich_dask.maths.adaptive.shrinkage._InNumpy.__call__", None)
    monkeypatch.setattr("sandwich_dask.models.filters.adaptive._wins", lambda _: True)
    np.testing.assert_allclose(adaptive(da.from_array(values, 30), noise=model), plain, atol=1e-5)


def test_each_slice_along_per_is_filtered_for_its_own_noise():
    values = scan((40, 40, 30))[1]
    both = xr.DataArray(np.stack([values, 50 * values], 1), dims=["x", "c", "y", "z"])
    result = both.sandwich.smooth(method="adaptive", per="c")
    np.testing.assert_allclose(result[:, 0], adaptive(values), atol=1e-5)
    np.testing.assert_allclose(result[:, 1] / 50, result[:, 0], atol=1e-4)


def test_carried_slices_do_not_mix():
    values, model = scan((60, 3, 50))[1], Noise.white(0.08, 2)
    together = adaptive(values, axis=(2, 0), noise=model)
    np.testing.assert_allclose(together[:, 1], adaptive(values[:, 1].T, noise=model).T, atol=1e-5)


@pytest.mark.parametrize("method", ["adaptive", "gaussian"])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (30, 30)])
def test_a_constant_stays(method, shape):
    np.testing.assert_allclose(sd.smooth(np.full(shape, 7, "u1"), method=method), 7, rtol=1e-6)


@pytest.mark.parametrize("method", ["adaptive", "gaussian"])
def test_an_array_with_no_cells_to_choose_by_is_refused(method):
    with pytest.raises(sd.InputError, match="Every cell is missing"):
        sd.smooth(np.full((20, 20), np.nan), method=method)


@pytest.mark.parametrize(
    "option",
    [{"lam": 1}, {"knots": 4}, {"edf": 4}, {"degree": 2}, {"criterion": "aicc"}, {"robust": True}],
)
@pytest.mark.parametrize("method", ["adaptive", "gaussian"])
def test_the_splines_options_are_refused_by_name(method, option):
    with pytest.raises(sd.InputError, match=f"{min(option)} has no meaning for method '{method}'"):
        sd.smooth(np.ones((20, 20)), method=method, **option)


def test_a_width_weights_and_five_axes_are_refused():
    with pytest.raises(sd.InputError, match="fwhm and weights have no meaning"):
        adaptive(np.ones((20, 20)), fwhm=3, weights=np.ones(20))
    with pytest.raises(sd.InputError, match="limit of method 'adaptive' is 4"):
        adaptive(np.ones((3,) * 5))


@pytest.mark.parametrize(
    ("method", "smooth", "words"),
    [
        ("adaptive", False, "Adaptive filter"),
        ("adaptive", True, "used the spline"),
        ("gaussian", False, "fwhm"),
    ],
)
def test_a_job_resumes_reports_and_plots(method, smooth, words, tmp_path, monkeypatch, capsys):
    values = waves((60, 50, 1)) + noise("white", (60, 50, 1)) if smooth else scan((60, 50, 1))[1]
    source, target = tmp_path / "in.zarr", tmp_path / "out.zarr"
    zarr.create_array(source, data=values[..., 0], chunks=(25, 25))
    assert sd.smooth_store(source, target, method=method, dry_run=True).status == "planned"
    with monkeypatch.context() as patch:
        patch.setattr(results, "stage_zarr", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            sd.smooth_store(source, target, method=method)
    picture = tmp_path / "out.png"
    assert not main(
        ["smooth", str(source), str(target), "--method", method, "--plot", str(picture)]
    )
    said = capsys.readouterr().out
    assert words in said
    assert "fits reused 1" in said
    assert picture.read_bytes().startswith(b"\x89PNG")
    expected = sd.smooth(values[..., 0], method=method)
    np.testing.assert_allclose(zarr.open_array(target)[:], expected, atol=1e-5)


@pytest.mark.parametrize("option", ["standard_error", "derivative", "save_fit"])
def test_a_job_refuses_what_only_a_spline_has(option, tmp_path):
    zarr.create_array(source := tmp_path / "in.zarr", data=np.ones((20, 20)))
    value = {"standard_error": True, "derivative": 1, "save_fit": tmp_path / "fit.zarr"}[option]
    with pytest.raises(sd.InputError, match=f"{option} .*'adaptive'"):
        sd.smooth_store(source, tmp_path / "out.zarr", method="adaptive", **{option: value})


def test_numba_is_not_imported_for_a_small_array():
    code = (
        "import sys, numpy, sandwich_dask as sd; "
        "y = numpy.random.default_rng(0).normal(size=(60, 60)) + 9 * numpy.eye(60); "
        "sd.smooth(y, method='adaptive'); sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("image", "flags", "suggested"),
    [
        ("brain", [], True),
        ("brain", ["--per", "2"], True),
        ("brain", ["--fwhm", "2"], False),
        ("waves", [], False),
    ],
)
def test_a_default_job_suggests_it_where_it_would_do_better(
    image, flags, suggested, tmp_path, capsys
):
    truth = template()[20:148, 50:178, 88:91] if image == "brain" else waves((50, 50, 30))
    values = truth + 0.05 * noise("white", truth.shape)
    zarr.create_array(source := tmp_path / "in.zarr", data=values)
    assert not main(["smooth", str(source), str(tmp_path / "out.zarr"), *flags])
    assert ("--method adaptive would probably" in capsys.readouterr().out) == suggested
