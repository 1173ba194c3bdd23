"""Options for a source whose variables differ in their dimensions."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import sandwich_dask as sd


@pytest.fixture
def source(tmp_path):
    values = np.random.default_rng(0).normal(size=(6, 6))
    coords = {"time": xr.date_range("2026", periods=6), "x": ("x", np.arange(6.0), {"units": "m"})}
    field = xr.DataArray(values, coords, attrs={"units": "K"}, dims=("time", "x"))
    xr.Dataset({"a": field, "b": field.T, "series": field.mean("x")}).to_netcdf(tmp_path / "in.nc")
    return tmp_path / "in.nc"


def test_a_derivative_is_described_as_the_accessor_does(source, tmp_path):
    order = {"time": 1, "x": 2}
    sd.smooth_store(source, tmp_path / "out.nc", var="a", lam=1, derivative=order)
    written = xr.load_dataset(tmp_path / "out.nc").a_derivative
    expected = xr.load_dataset(source).a.sandwich.fit(lam=1).derivative(order)
    assert written.attrs["units"] == "K s-1 m-2"
    assert written.attrs.items() >= expected.attrs.items()


def test_a_variable_has_no_derivative_along_a_dimension_that_it_lacks(source, tmp_path):
    with pytest.raises(sd.InputError, match="'series': derivative names 'x'"):
        sd.smooth_store(source, tmp_path / "out.nc", derivative={"x": 1})


@pytest.mark.parametrize(
    "option", [{"lam": (1, 9)}, {"derivative": [0, 1]}, {"mask": np.ones((6, 6), bool)}]
)
def test_values_by_position_must_mean_the_same_for_each_variable(source, tmp_path, option):
    job = {"var": ["a", "b"], "dry_run": True, **option}
    with pytest.raises(sd.InputError, match="is given by position"):
        sd.smooth_store(source, tmp_path / "out.nc", **job)
    if "mask" not in option:
        sd.smooth_store(source, tmp_path / "out.nc", dim=["time", "x"], **job)


def test_a_variable_along_per_alone_passes_through(source, tmp_path):
    assert list(sd.smooth_store(source, tmp_path / "out.nc", per="time", lam=1).fits) == ["a", "b"]


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_slope_gets_its_error_bar_as_a_straight_lines_does(name, tmp_path):
    """With a huge lam the fit is least squares' line, here through the cells inside a mask."""
    x = np.arange(40) * 2.0
    y, used = 0.3 * x + np.random.default_rng(0).normal(0, 1, 40), (x < 20) | (x > 36)
    coords = {"x": ("x", x, {"units": "m"})}
    xr.Dataset({"t": ("x", y, {"units": "K"})}, coords).to_netcdf(tmp_path / "in.nc")
    options = {"lam": 1e9, "mask": used, "noise": "white", "derivative": 1, "standard_error": True}
    sd.smooth_store(tmp_path / "in.nc", tmp_path / name, **options)
    error = xr.load_dataset(tmp_path / name).t_derivative_standard_error
    line = scipy.stats.linregress(x[used], y[used])
    np.testing.assert_allclose(error[used], line.stderr, rtol=0.01)
    assert error.attrs["units"] == "K m-1"
