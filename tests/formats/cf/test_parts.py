"""Several files as one source, a part of one, renamed axes, and a dataset inside HDF5."""

from pathlib import Path

import h5py
import iris_sample_data
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import sandwich_dask as sd

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def days(noise):
    edges = xr.date_range("2000-02-25", periods=13, calendar="noleap", use_cftime=True)
    fields = {
        "v": (("time", "y", "x"), noise(12, 7, 8, dtype="f8"), {"units": "K"}),
        "edges": (("time", "nv"), np.stack([edges[:-1], edges[1:]], axis=1)),
        "crs": ((), 0, {"GeoTransform": "0 10 0 70 0 -10"}),
    }
    coords = {"time": ("time", edges[:-1], {"bounds": "edges"}), "y": 65.0 - 10 * np.arange(7)}
    dataset = xr.Dataset(fields, coords, {"title": "days", "geospatial_lat_min": 5})
    dataset.time.encoding["units"] = "days since 2000-01-01"
    return dataset


@pytest.mark.parametrize(
    ("target", "unlimited"), [("out.nc", ["time"]), ("out.nc", []), ("out.zarr", [])]
)
def test_files_are_joined_in_the_order_of_their_times(days, target, unlimited):
    parts = {"c": (0, 5, 0.5, "days since 2000-02-25"), "a": (5, 6, 1.0, "hours since 1990-01-01")}
    for name, (start, stop, scale, units) in (
        parts | {"b": (6, 12, 0.25, "days since 2001-01-01")}
    ).items():
        packing = {"dtype": "i2", "scale_factor": scale, "_FillValue": -1, "zlib": True}
        encoding = {"v": packing, "time": {"units": units}, "edges": {"units": units}}
        part = days.isel(time=slice(start, stop))
        part.to_netcdf(f"in_{name}.nc", encoding=encoding, unlimited_dims=unlimited)
    sd.smooth_store("in_*.nc", target, lam=1)
    result = xr.load_dataset(target)
    assert_allclose(result.v, sd.smooth(days.v.values, lam=1), atol=1e-3)
    xr.testing.assert_equal(result.drop_vars("v"), days.drop_vars("v"))


def test_files_of_one_moment_gain_a_time_axis(days):
    for step in range(12):
        days[["v"]].isel(time=step).to_netcdf(f"in_{step}.nc", format="NETCDF3_CLASSIC")
    sd.smooth_store("in_*.nc", "out.nc", lam=1)
    xr.testing.assert_allclose(xr.load_dataset("out.nc").v, days.v.sandwich.smooth(lam=1))


def test_a_model_that_counts_each_files_steps_afresh(values):
    files = sorted(Path(iris_sample_data.path, "NEMO").glob("*.nc"))
    months = []
    for file in files:
        # HDF5 may fail to open a file again while a stray handle to it waits for the collector.
        with netCDF4.Dataset(file) as month:
            months.append(month["tos"][:].filled(np.nan))
    assert_array_equal(values(files[0].with_name("*.nc")), np.concatenate(months))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda days: days.isel(time=slice(5, None)), "overlap"),
        (lambda days: days.isel(time=slice(6, None), y=slice(None, None, -1)), "differ in 'y'"),
        (lambda days: days.isel(time=slice(6, None), x=slice(1, None)), "dimensions"),
        (lambda days: days.rename(v="w"), "Only one of"),
        (lambda days: days.assign(v=days.v.assign_attrs(units="degC"))[{"time": [7]}], "degC"),
    ],
)
def test_files_that_do_not_belong_together(days, change, cause):
    days.isel(time=slice(6)).to_netcdf("in_1.nc")
    change(days).to_netcdf("in_2.nc")
    with pytest.raises(sd.InputError, match=cause):
        sd.smooth_store("in_*.nc", "out.nc", lam=1)


@pytest.mark.parametrize("source", ["in.nc", "in.zarr"])
@pytest.mark.parametrize("target", ["out.nc", "out.zarr"])
def test_a_region_keeps_its_place(days, source, target):
    days.to_netcdf("in.nc", encoding={"v": {"chunksizes": (5, 7, 8)}})
    days.to_zarr("in.zarr", encoding={"v": {"chunks": (5, 7, 3)}})
    region = {"time": slice(3, 11), "y": slice(1, None), "x": slice(2, 7)}
    sd.smooth_store(source, target, region=region, lam=1)
    result, part = xr.load_dataset(target), days.assign_coords(x=np.arange(8)).isel(region)
    xr.testing.assert_allclose(result, part.sandwich.smooth(lam=1))
    assert result.crs.GeoTransform == "20.0 10.0 0.0 60.0 0.0 -10.0"
    assert "geospatial_lat_min" not in result.attrs


def test_new_names_change_the_roles_and_take_the_coordinates_along(days):
    days.to_netcdf("in.nc")
    sd.smooth_store("in.nc", "out.nc", axes=["time", "band", "y"], lam=1)
    result = xr.load_dataset("out.nc")
    assert result.v.dims == ("time", "band", "y")
    assert_array_equal(result.band, days.y)
    assert_allclose(result.v, sd.smooth(days.v.values, (0, 2), lam=1))
    with pytest.raises(sd.InputError, match="'nv', which the source already uses"):
        sd.smooth_store("in.nc", "other.nc", axes=["time", "y", "nv"])


@pytest.mark.parametrize("user_block", [0, 512])
@pytest.mark.filterwarnings("ignore:.*left out")
def test_a_dataset_inside_hdf5(noise, user_block):
    raw = noise(2, 9, 10, dtype=">u2")
    with h5py.File("in.h5", "w", userblock_size=user_block) as file:
        file.create_dataset("volumes/raw", data=raw, chunks=(1, 4, 4), compression="lzf")
        file["volumes/raw"].attrs.update(who=np.bytes_("Zoë".encode()), matrix=np.eye(2), ok=True)
        file["volumes/neurons"], file["table"] = raw, np.zeros(3, "f4,i4")
        file["note"], file["entry"] = "text", h5py.SoftLink("/volumes")
    with pytest.raises(sd.InputError, match="--var from: 'volumes/neurons', 'volumes/raw'"):
        sd.smooth_store("in.h5", "out.zarr")
    sd.smooth_store("in.h5", "out.zarr", var="/entry/raw", axes="cyx", lam=1)
    result = zarr.open_group("out.zarr")
    assert_allclose(result["volumes/raw"], sd.smooth(raw, (1, 2), lam=1), atol=1e-3)
    assert result["volumes/raw"].attrs["who"] == "Zoë"
    assert_array_equal(result["volumes/neurons"], raw)
    sd.smooth_store("in.h5", "out.nc", var="raw", region={2: slice(3, 9)}, lam=1)
    with netCDF4.Dataset("out.nc") as file:
        assert_allclose(file["volumes/raw"][:], sd.smooth(raw[..., 3:9], lam=1), atol=1e-3)
        assert file["volumes/raw"].first_cell == '{"dim_2": 3}'


def test_hdf5_scales_fill_values_and_absent_parts(variables):
    with h5py.File("in.h5", "w") as file:
        file["z"] = [0.0, 1, 5]
        file["z"].make_scale()
        data = file.create_dataset("data", (3, 4), "f4", chunks=(1, 4), fillvalue=-1)
        data[0], data.dims[1].label = 7, "band"
        data.dims[0].attach_scale(file["z"])
    (variable,) = variables("in.h5")
    assert (variable.default_dims, variable.coords["z"].tolist()) == (("z",), [0, 1, 5])
    assert_array_equal(variable.data[:, 0], [7, np.nan, np.nan])
    with h5py.File("virtual.h5", "w") as file:
        layout = h5py.VirtualLayout((3, 4), "f4")
        layout[:] = h5py.VirtualSource("gone.h5", "data", (3, 4))
        file.create_virtual_dataset("data", layout)
    with pytest.raises(sd.InputError, match=r"gone\.h5 is not there"):
        variables("virtual.h5")


def test_hdf5_voxel_size(noise):
    raw = noise(9, 10, 11)
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("raw", data=raw).attrs["element_size_um"] = [1, 0.5, 0.5]
    sd.smooth_store("in.h5", "out.zarr", fwhm="3um")
    assert_allclose(zarr.open_array("out.zarr/raw"), sd.smooth(raw, fwhm=(3, 6, 6)), atol=1e-3)
