"""``missing``, ``outside`` and ``clip``, against a dense solve and through every way in."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import sandwich_dask as sd
from sandwich_dask.cli.main import main
from tests import dense

SHAPE, LAM = (12, 14), 2.0
DATA = dense.noisy(SHAPE)
INSIDE = np.hypot(*np.ogrid[-6:6, -7:7]) < 5.5


def solved(values, used):
    smoother = dense.kron([dense.smoother(np.arange(n), n - 1, LAM) for n in SHAPE])
    system = np.diag(used.ravel() - 1.0) + np.linalg.inv(smoother)
    return np.linalg.solve(system, np.where(used, values, 0).ravel()).reshape(SHAPE)


def store(path, values):
    zarr.create_array(path, data=values, chunks=(5, 6))
    return path


@pytest.fixture(params=["numpy", "dask", "zarr", "fit", "accessor", "job"])
def smooth(request, tmp_path, tiny_tasks):
    def smooth(values, **options):
        options["lam"] = LAM
        if request.param == "job":
            sd.smooth_store(store(tmp_path / "in.zarr", values), tmp_path / "out.zarr", **options)
            return zarr.open_array(tmp_path / "out.zarr")[...]
        if request.param == "accessor":
            return xr.DataArray(values).sandwich.smooth(**options).values
        if request.param == "fit":
            return sd.fit(values, **options).fitted(chunks=4).compute()
        if request.param == "zarr":
            values = zarr.open_array(store(tmp_path / "in.zarr", values))
        return np.asarray(
            sd.smooth(da.from_array(values, 5) if request.param == "dask" else values, **options)
        )

    return smooth


def test_marks_pull_on_nothing_and_each_comes_back_as_it_was(smooth):
    values = np.where(INSIDE, DATA, -9999.9).astype("f4")
    values[5, 5], values[6, 8] = 0, np.nan
    used = INSIDE & (values != 0) & np.isfinite(values)
    before = values.copy()
    result = smooth(values, missing=[0, -9999.9])
    assert_allclose(result, np.where(used, solved(values, used), values), atol=2e-3)
    assert_array_equal(result[~used], values[~used])
    assert_array_equal(values, before)


def test_fill_puts_the_surface_at_marks(smooth):
    counts = np.rint(100 * DATA + 500).astype("u2")
    counts[4:6, 7] = 0
    assert_allclose(smooth(counts, missing=0, fill=True), solved(counts, counts > 0), rtol=1e-3)


@pytest.mark.parametrize(
    ("outside", "expected"), [("nan", np.nan), ("zero", 0), ("source", DATA), (-1, -1)]
)
def test_what_goes_outside_a_mask_while_holes_inside_are_filled(smooth, outside, expected):
    values = DATA.copy()
    values[6, 7] = np.nan
    surface = np.clip(solved(values, INSIDE & np.isfinite(values)), 0.1, None)
    result = smooth(values, mask=INSIDE, outside=outside, fill=True, clip=(0.1, None))
    assert_allclose(result, np.where(INSIDE, surface, expected), atol=2e-3)


def test_a_mask_broadcasts(smooth):
    rows = np.arange(SHAPE[0])[:, None] > 1
    assert_array_equal(smooth(DATA, mask=rows, outside="source")[:2], DATA[:2])


def test_clip_holds_to_limits_that_float32_cannot_spell(smooth):
    result = smooth(DATA.astype("f4"), clip=(-0.1, 0.3)).astype(float)
    assert_allclose(result, np.clip(solved(DATA, np.ones(SHAPE, bool)), -0.1, 0.3), atol=1e-5)
    assert -0.1 <= result.min() < result.max() <= 0.3


@pytest.mark.parametrize("options", [{"method": "adaptive"}, {"method": "gaussian", "fwhm": 3}])
def test_the_other_methods_are_finished_alike(options, tmp_path):
    inside = np.hypot(*np.ogrid[-20:20, -24:24]) < 18
    rows, data = np.arange(40)[:, None] > 9, dense.noisy(inside.shape)
    values = np.where(inside, data, -9)
    surface = sd.smooth(np.where(inside & rows, data, np.nan), **options)
    expected = np.where(inside & rows, np.clip(surface, 0, 0.5), values)
    assert np.nanmin(surface) < 0

    options = options | {"missing": -9, "mask": rows, "outside": "source", "clip": (0, 0.5)}
    assert_allclose(sd.smooth(values, **options), expected, atol=1e-4)
    assert_allclose(xr.DataArray(values).chunk(15).sandwich.smooth(**options), expected, atol=1e-4)
    sd.smooth_store(store(tmp_path / "in.zarr", values), tmp_path / "out.zarr", **options)
    assert_allclose(zarr.open_array(tmp_path / "out.zarr")[...], expected, atol=1e-4)


def test_a_saved_fit_keeps_its_range_and_its_mark(tmp_path):
    fit = sd.fit(np.where(INSIDE, DATA, -9), lam=LAM, missing=-9, clip=(0, None))
    fit.save(tmp_path / "fit.zarr")
    loaded = sd.load_fit(tmp_path / "fit.zarr")
    assert_allclose(loaded.fitted(), fit.fitted())
    assert loaded.predict([np.linspace(2, 9, 30), None]).min() == 0


def test_the_summary_says_what_clipping_did(tmp_path, capsys, tiny_tasks):
    surface = solved(DATA, np.ones(SHAPE, bool))
    share, change = np.mean(surface < -0.1), np.sum(np.maximum(surface, -0.1) - surface)
    expected = {"low": -0.1, "high": None, "cells": np.sum(surface < -0.1), "share": share}
    expected |= {"change": change, "relative_change": change / abs(surface.sum())}
    assert sd.fit(DATA, lam=LAM, clip=(-0.1, None)).summary()["clip"] == pytest.approx(expected)

    paths = [store(tmp_path / "in.zarr", DATA), tmp_path / "out.zarr", "--report", tmp_path / "r"]
    for status in ("written", "unchanged"):
        assert main(["smooth", *map(str, paths), "--lam", "2", "--clip", "-0.1:"]) == 0
        report = json.loads((tmp_path / "r").read_text())
        assert report["status"] == status
        assert report["fits"][""]["clip"] == pytest.approx(expected)
        assert f"{100 * share:.3g}% of the cells were clipped to -0.1:" in capsys.readouterr().out


def test_an_integer_result_keeps_its_mark_for_missing_cells_alone(tmp_path):
    counts = np.where(INSIDE, 1, 0).astype("u1")
    counts[5:8, 6:9] = 200
    options = {"missing": 0, "dtype": "uint8", "lam": LAM, "clip": (None, None)}
    sd.smooth_store(store(tmp_path / "in.zarr", counts), tmp_path / "out.zarr", **options)
    surface = solved(counts, INSIDE)
    assert surface[INSIDE].min() < 0
    expected = np.where(INSIDE, np.clip(surface, 1, None), 0)
    result = zarr.open_array(tmp_path / "out.zarr")[...]
    assert_allclose(result, expected, atol=0.6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": "zero"}, "missing is 'zero'"),
        ({"clip": 0}, "clip is 0"),
        ({"clip": "0:"}, "clip is '0:'"),
        ({"clip": (2, 1)}, "above its high end"),
        ({"outside": "zero"}, "there is none"),
        ({"outside": "edge", "mask": INSIDE}, "outside is 'edge'"),
        ({"missing": -1, "dtype": "uint8"}, "dtype uint8 cannot"),
        ({"mask": INSIDE, "outside": "nan", "fill": True, "dtype": "int16"}, "cannot hold"),
    ],
)
def test_mistakes_are_refused_before_any_read(options, message, tmp_path):
    source = store(tmp_path / "in.zarr", DATA)
    with pytest.raises(sd.InputError, match=message):
        sd.smooth_store(source, tmp_path / "out.zarr", dry_run=True, **options)
