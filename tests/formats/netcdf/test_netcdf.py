import json
from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from sandwich_dask.errors import InputError

SAMPLES = Path(iris_sample_data.path)
MODELS = [
    "NETCDF3_CLASSIC",
    "NETCDF3_64BIT_OFFSET",
    "NETCDF3_64BIT_DATA",
    "NETCDF4_CLASSIC",
    "NETCDF4",
]
FIELDS = {
    "A1B_north_america.nc": ["air_temperature"],
    "atlantic_profiles.nc": ["salinity", "theta"],
    "hybrid_height.nc": ["air_potential_temperature"],
    "orca2_votemper.nc": ["votemper"],
    "ostia_monthly.nc": ["surface_temperature"],
    "space_weather.nc": ["Ne", "TEC"],
    "vlstr_type.nc": ["wind"],
    "NEMO/nemo_1m_20150101-20150201_grid-T.nc": ["tos"],
}


def write(path, stored, *, model="NETCDF4", records=1, **attrs):
    """``stored`` as "v". Its first dimension is unlimited if ``records`` variables share it."""
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.history = "made"
        dims = [f"d{axis}" for axis in range(stored.ndim)]
        for dim, size in zip(dims, stored.shape, strict=True):
            file.createDimension(dim, None if dim == "d0" and records else size)
        if records > 1:
            time = file.createVariable("d0", "i2", ["d0"])
            time.setncatts({"units": "days since 2000-01-01", "calendar": "noleap"})
            time[:] = np.arange(len(stored)) * 59
        fill = attrs.pop("_FillValue", None)
        variable = file.createVariable("v", stored.dtype, dims, fill_value=fill, zlib=True)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = stored
    return path


@pytest.mark.parametrize("name", FIELDS)
def test_archive_files_keep_everything_else(tmp_path, add_half, variables, name):
    assert [variable.name for variable in variables(SAMPLES / name)] == FIELDS[name]
    target = add_half(SAMPLES / name, tmp_path / "b.nc")
    with netCDF4.Dataset(SAMPLES / name) as source, netCDF4.Dataset(target) as result:
        assert result.data_model == source.data_model
        assert repr(result.dimensions) == repr(source.dimensions)
        assert_equal({**vars(result), "history": ""}, {**vars(source), "history": ""})
        assert result.history.startswith(getattr(source, "history", ""))
        assert list(result.variables) == list(source.variables)
        for key, before in source.variables.items():
            after = result[key]
            assert after.dimensions == before.dimensions
            assert (after.chunking(), after.filters()) == (before.chunking(), before.filters())
            if key in FIELDS[name]:
                expected = np.ma.filled(before[:].astype("f8") + 0.5, np.nan)
                assert_allclose(np.ma.filled(after[:], np.nan), expected, rtol=1e-6)
                assert json.loads(after.sandwich) == {"lam": [2.0]}
                assert after.units == before.units
            else:
                assert after.dtype == before.dtype
                assert_equal(vars(after), vars(before))
                assert_array_equal(np.ma.getdata(after[...]), np.ma.getdata(before[...]))


@pytest.mark.parametrize("name", ["ostia_monthly.nc", "space_weather.nc", "vlstr_type.nc"])
def test_archive_files_to_zarr(tmp_path, add_half, name):
    source = xr.load_dataset(SAMPLES / name, decode_timedelta=False)
    result = xr.open_zarr(add_half(SAMPLES / name, tmp_path / "b.zarr"), decode_timedelta=False)
    for field in FIELDS[name]:
        assert_allclose(result[field], source[field] + 0.5, rtol=1e-6)
    xr.testing.assert_equal(result.drop_vars(FIELDS[name]), source.drop_vars(FIELDS[name]))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("records", [0, 1, 2])
def test_packed_integers(tmp_path, add_half, variables, noise, model, records):
    stored = noise(3, 5, 3, dtype="i2")  # an odd count, so that records need padding
    stored[0, 0, :2] = -999, -888
    packing = {"scale_factor": 0.01, "add_offset": 273.15, "missing_value": np.int16(-888)}
    path = write(tmp_path / "a", stored, model=model, records=records, _FillValue=-999, **packing)
    expected = np.where(stored < 0, np.nan, stored * 0.01 + 273.15)
    (variable,) = variables(path)
    assert_allclose(variable.data[1:, 2:4, 1:2], expected[1:, 2:4, 1:2], rtol=1e-7)
    if records == 2:
        assert variable.coords["d0"][1].month == 3
    result = xr.load_dataset(add_half(path, tmp_path / "b.nc"))
    assert_allclose(result["v"], expected + 0.5, rtol=1e-6)
    assert not {"scale_factor", "add_offset", "missing_value"} & set(result["v"].encoding)
    assert result.attrs["history"].splitlines()[0] == "made"
    assert "smoothed v" in result.attrs["history"].splitlines()[1]


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.int8([1, -56, -1]), {"_Unsigned": "true", "_FillValue": -1}, [1, 200, np.nan]),
        (np.float32([1, 1e20]), {"missing_value": np.float64(1e20)}, [1, np.nan]),
        (np.float32([1, -99]), {"missing_value": "-99"}, [1, np.nan]),
        (np.int16([1, 2, 3]), {"missing_value": np.int16([1, 3])}, [np.nan, 2, np.nan]),
        (np.float32([1, netCDF4.default_fillvals["f4"]]), {}, [1, np.nan]),
        (np.int16([0, 1]), {"_FillValue": 0}, [np.nan, 1]),
        (np.int16([-5, 5]), {"valid_min": np.int16(0), "scale_factor": 2.0}, [np.nan, 10]),
        (
            np.int16([5, 6]),
            {"valid_range": [100.0, 110.0], "scale_factor": 2.0, "add_offset": 100.0},
            [110, np.nan],
        ),
        (np.int16([1, 2]), {"scale_factor": 1e-3, "add_offset": 1e6}, [1e6 + 1e-3, 1e6 + 2e-3]),
    ],
)
def test_conventions_for_holes_and_packing(tmp_path, values, stored, attrs, expected):
    assert_array_equal(values(write(tmp_path / "a.nc", stored, **attrs)), expected)


def test_groups_enums_and_text(tmp_path, add_half, variables):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.setncatts({"old": "°C".encode("latin-1"), "new": "température", "list": ["a", "007"]})
        file.createDimension("x", 3)
        file.createDimension("site", 2)
        file.createDimension("letters", 2)
        file.createVariable("x", "f8", "x")[:] = [0, 1, 5]
        file["x"].units = "months since 2000-01-01"
        file.createVariable("site", "S1", ("site", "letters"))[:] = np.array([[b"a", b"b"]] * 2)
        sky = file.createEnumType("u1", "sky", {"clear": 0, "cloud": 1})
        file.createVariable("weather", sky, "x")[:] = np.uint8([0, 1, 0])
        file.createVariable("inner/v", "f4", ("site", "x"))[:] = 1
    (variable,) = variables(tmp_path / "a.nc")
    assert (variable.name, variable.default_dims) == ("inner/v", ("x",))
    assert variable.coords["x"].tolist() == [0, 1, 5]
    with netCDF4.Dataset(add_half(tmp_path / "a.nc", tmp_path / "b.nc")) as result:
        assert (result.old, result.new, result.list) == ("°C", "température", ["a", "007"])
        assert result["weather"].flag_meanings == "clear cloud"
        assert result["site"][0].tolist() == [b"a", b"b"]
        assert result["inner/v"][0].tolist() == [1.5] * 3


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("kept", [30, -3])
def test_truncated_file(tmp_path, values, noise, model, kept):
    path = write(tmp_path / "cut.nc", noise(40, 40, dtype="f4"), model=model)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"cut\.nc.*(truncated|incomplete)"):
        values(path)


def test_dtype_that_the_model_lacks(tmp_path, add_half, noise):
    path = write(tmp_path / "a.nc", noise(4, dtype="f4"), model="NETCDF3_CLASSIC")
    with pytest.raises(InputError, match=r"NETCDF3_CLASSIC cannot hold uint16.*\.nc4"):
        add_half(path, tmp_path / "b.nc", dtype="uint16")
    assert xr.load_dataset(add_half(path, tmp_path / "b.nc4", dtype="uint16"))["v"].dtype == "u2"


@pytest.mark.parametrize("target", ["b.nc", "b.zarr"])
def test_odd_neighbours_pass_through(tmp_path, add_half, target):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("lon", 3)
        file.createDimension("letters", 2)
        file.createDimension("never", None)
        file.createVariable("lon", "f4", "lon")[:] = [0, 120, 240]
        file["lon"].valid_range = [-180.0, 180.0]
        file.createVariable("empty", "f4", ("never", "lon"))
        file.createVariable("name", "S1", ("lon", "letters"), fill_value=b"-")[:] = b"a"
        file.createVariable("note", str)[...] = np.array("héllo", object)
        file.createVariable("height", "f4", significant_digits=3)[...] = 2
        file.createVariable("v", ">f4", "lon", endian="big", significant_digits=3)[:] = [1, 2, 4]
    source = xr.load_dataset(tmp_path / "a.nc")
    engine = "zarr" if target.endswith("zarr") else "netcdf4"
    result = xr.load_dataset(add_half(tmp_path / "a.nc", tmp_path / target), engine=engine)
    assert_array_equal(result["v"], source["v"] + 0.5)
    xr.testing.assert_equal(result.drop_vars("v"), source.drop_vars("v"))


def test_unstructured_mesh_is_refused(variables):
    with pytest.raises(InputError, match="unstructured mesh"):
        variables(SAMPLES / "mesh_C4_synthetic_float.nc")
