"""Trees, records, progress and help, as users of the accessor meet them."""

import json
import pydoc
import sys
from types import SimpleNamespace

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sandwich_dask as sd
from tests import dense

TIME = xr.date_range("2026-01-01", periods=30)


def field(nx):
    coords = {"time": TIME, "x": ("x", np.arange(nx) * 2.0, {"units": "km"})}
    return xr.DataArray(dense.noisy((30, nx)), coords, name="v", attrs={"units": "K"})


@pytest.fixture
def tree():
    groups = {
        "/": xr.Dataset(coords={"time": TIME}, attrs={"title": "two grids"}),
        "/coarse": field(12).to_dataset(),
        "/fine": field(25).chunk(10).to_dataset().assign_attrs(model="b"),
        "/fine/mean": field(25).mean("x").to_dataset(),
        "/notes": xr.Dataset({"who": ("k", ["a", "b"])}),
    }
    return xr.DataTree.from_dict(groups, name="run")


def test_each_variable_of_a_tree_is_smoothed_as_it_would_be_alone(tree):
    widths = {"time": "6d", "x": "8km"}
    result = tree.sandwich.smooth(fwhm=widths)
    for path in ("coarse/v", "fine/v", "fine/mean/v"):
        own = {dim: widths[dim] for dim in tree[path].dims}
        assert_allclose(result[path], tree[path].sandwich.smooth(fwhm=own))
    assert result["fine/v"].chunks
    assert (result.name, result.attrs, result["fine"].attrs) == ("run", tree.attrs, {"model": "b"})
    xr.testing.assert_identical(result["notes"], tree["notes"])
    xr.testing.assert_equal(tree["fine"].sandwich.smooth(fwhm=widths)["v"], result["fine/v"])
    assert list(tree.sandwich.fit("x", lam=1)) == ["coarse/v", "fine/v"]
    with pytest.raises(sd.InputError, match="'y', which is no dimension"):
        tree.sandwich.smooth(fwhm={"y": 3})


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("write", "name"), [("to_netcdf", "out.nc"), ("to_zarr", "out.zarr")])
def test_a_result_records_how_it_was_made_and_can_be_written(write, name, tmp_path):
    array, options = field(25), {"fwhm": {"time": "6d"}, "mask": np.arange(25) > 1, "clip": (0, 1)}
    getattr(array.sandwich.smooth(**options), write)(tmp_path / name)
    record = json.loads(xr.load_dataset(tmp_path / name).v.attrs["sandwich"])
    assert record["fwhm"] == pytest.approx(array.sandwich.fit(**options).fwhm)
    assert record["fwhm"]["time"] == pytest.approx(6 * 86400)
    assert record["units"] == {"time": "s", "x": "km"}
    assert (record["settings"]["fwhm"], record["settings"]["clip"]) == ({"time": "6d"}, [0, 1])
    assert "sandwich" not in array.attrs


def test_a_jobs_saved_fit_is_labelled(tmp_path):
    array = field(25)
    array.to_netcdf(tmp_path / "in.nc")
    sd.smooth_store(tmp_path / "in.nc", tmp_path / "out.nc", save_fit=tmp_path / "fit.zarr", lam=2)
    fit = sd.load_fit(tmp_path / "fit.zarr")
    assert fit.lam == {"time": 2, "x": 2}
    assert (fit.fitted().name, fit.fitted().x.attrs["units"]) == ("v", "km")
    xr.testing.assert_allclose(fit.fitted(), array.sandwich.smooth(lam=2))
    assert fit.predict({"time": TIME[3:5]}).time[0] == TIME[3]


@pytest.mark.parametrize("lazy", [False, True])
def test_progress_draws_a_bar_or_calls_back(lazy, capsys, tmp_path):
    array, calls = field(25).chunk(10) if lazy else field(25), []
    sd.smooth(array.data, progress=lambda *call: calls.append(call))
    assert calls[0][1] == 0 < calls[-1][1] == calls[-1][2]
    array.sandwich.smooth()
    assert capsys.readouterr().err == ""
    array.sandwich.smooth(progress=True)
    assert "100%" in capsys.readouterr().err
    array.to_netcdf(tmp_path / "in.nc")
    sd.smooth_store(tmp_path / "in.nc", tmp_path / "out.nc", progress=True)
    assert "write" in capsys.readouterr().err
    with pytest.raises(sd.InputError, match="progress is 'yes'"):
        array.sandwich.smooth(progress="yes")


def test_a_notebook_gets_one_output_that_is_updated(monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda bars: shown.append(bars._repr_html_()))
    ipython = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=None),
        display=SimpleNamespace(display=lambda bars, display_id: handle),
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    sd.fit(dense.noisy((20, 20)), progress=True)
    assert '<progress value="0" max="1">' in shown[0]
    assert '<progress value="1" max="1">' in shown[-1]


def test_help_explains_the_common_options_first():
    text = pydoc.render_doc(xr.DataArray.sandwich.smooth).partition("Parameters")[2]
    places = [text.index(name) for name in ("dim", "fwhm", "missing", "clip", "knots")]
    assert places == sorted(places)


def test_the_noise_of_each_variable():
    noise = np.random.default_rng(0).normal(0, 1, (2, 96, 96))
    dataset = xr.Dataset({"a": (("y", "x"), 2 * noise[0]), "b": (("y", "x"), 5 * noise[1])})
    found = {name: each.sd for name, each in dataset.sandwich.noise().items()}
    assert found == pytest.approx({"a": 2, "b": 5}, rel=0.05)
    assert sd.estimate_noise(dataset.a).sd == found["a"]


def test_a_climate_model_that_comes_back_unsmoothed_is_pointed_to_its_time():
    path = f"{iris_sample_data.path}/A1B_north_america.nc"
    air = xr.load_dataset(path, decode_timedelta=False).air_temperature[:60]
    with pytest.warns(sd.UndersmoothingWarning, match="smooth along 'time' alone"):
        everywhere = air.sandwich.smooth()
    assert (air.sandwich.smooth("time") - air).std() > 10 * (everywhere - air).std()
