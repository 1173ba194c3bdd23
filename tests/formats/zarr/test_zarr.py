import json
import shutil
import subprocess
import sys

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from zarr.codecs import BloscCodec

from sandwich_dask.errors import InputError

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata is currently not part",
    "ignore:.*does not have a Zarr V3 specification",
)


@pytest.fixture
def weather(noise):
    field = noise(4, 6, 7, dtype="float64") / 4 + 250
    field[1, 2, 3] = np.nan
    dataset = xr.Dataset(
        {
            "air": (("time", "lat", "lon"), field, {"units": "K", "note": "1e3 °C\n<b>"}),
            "quality": (("lat", "lon"), noise(6, 7, dtype="int8") % 2, {"flag_values": [0, 1]}),
            "lat_bounds": (("lat", "two"), noise(6, 2, dtype="float32")),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
            "station": ("lon", np.array(list("abcdefg"), dtype=object)),
        },
        {
            "time": xr.date_range("2000-02-28", periods=4, calendar="360_day", use_cftime=True),
            "lat": ("lat", np.linspace(50, 0, 6), {"bounds": "lat_bounds"}),
            "lon": np.arange(7),
        },
        {"title": "Wetter für Köln"},
    )
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 250.0, "_FillValue": -999}
    dataset["air"].encoding = {**packing, "chunks": (2, 3, 7)}
    return dataset


@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "order": "F", "compressors": numcodecs.Zlib(3)},
        {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {"zarr_format": 3, "shards": (4, 6), "dimension_names": ("y", "x")},
        {"zarr_format": 3, "compressors": None},
    ],
)
def test_bare_array_keeps_its_layout(tmp_path, add_half, variables, noise, layout):
    data = noise(9, 11, dtype=">u2")
    source = zarr.create_array(
        tmp_path / "a", data=data, chunks=(2, 3), attributes={"who": "Zoë"}, **layout
    )
    result = zarr.open_array(add_half(tmp_path / "a", tmp_path / "b.zarr"))

    assert_array_equal(result[...], data + 0.5)
    assert dict(result.attrs) == {"who": "Zoë", "sandwich": {"lam": [2.0]}}
    for name in ("chunks", "shards", "order", "compressors"):
        assert getattr(result, name) == getattr(source, name)
    for name in ("zarr_format", "dimension_separator", "dimension_names"):
        assert getattr(result.metadata, name, None) == getattr(source.metadata, name, None)
    (variable,) = variables(tmp_path / "a")
    assert variable.data.chunks == layout.get("shards", (2, 3))
    assert variable.dims == layout.get("dimension_names", ("dim_0", "dim_1"))


def test_codecs_bound_to_the_old_dtype_are_dropped(tmp_path, add_half, noise):
    data = noise(8, 8)
    zarr.create_array(tmp_path / "a", data=data, zarr_format=2, filters=numcodecs.Delta("u2"))
    assert_array_equal(zarr.open_array(add_half(tmp_path / "a", tmp_path / "b"))[:], data + 0.5)
    zarr.create_array(tmp_path / "c", data=data, compressors=BloscCodec(cname="lz4"))
    (codec,) = zarr.open_array(add_half(tmp_path / "c", tmp_path / "d")).compressors
    assert (codec.to_dict()["configuration"]["cname"], codec.typesize) == ("lz4", 4)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("consolidated", [True, False])
def test_group_opens_in_xarray(tmp_path, add_half, variables, weather, zarr_format, consolidated):
    weather.to_zarr(tmp_path / "a", zarr_format=zarr_format, consolidated=consolidated)
    (tmp_path / "a" / ".DS_Store").write_text("stray")
    (air,) = variables(tmp_path / "a")
    assert air.coords["time"][2].day == 30
    assert_array_equal(air.coords["lat"], weather["lat"])

    target = add_half(tmp_path / "a", tmp_path / "b", suffixes=("", "standard_error"))
    result = xr.open_zarr(target, consolidated=True)
    assert zarr.open_group(target).metadata.zarr_format == zarr_format
    assert_allclose(result["air"], weather["air"] + 0.5)
    assert result["air"].attrs == {**weather["air"].attrs, "sandwich": {"lam": [2.0]}}
    assert result["air"].encoding["chunks"] == (2, 3, 7)
    assert "scale_factor" not in result["air"].encoding
    assert result["air_standard_error"].attrs["long_name"] == "standard error of air"
    rest = result.drop_vars(["air", "air_standard_error"])
    xr.testing.assert_identical(rest, weather.drop_vars("air"))


def test_group_to_netcdf(tmp_path, add_half, weather):
    weather["land"] = weather["quality"].astype(bool)
    weather.assign_attrs(nested={"a": [1, None]}).to_zarr(tmp_path / "a")
    result = xr.load_dataset(add_half(tmp_path / "a", tmp_path / "b.nc", names=["air"]))
    assert_allclose(result["air"], weather["air"] + 0.5)
    assert json.loads(result.attrs["nested"]) == {"a": [1, None]}
    assert result["land"].dtype == bool
    xr.testing.assert_equal(result.drop_vars("air"), weather.drop_vars("air"))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zero_is_data_in_source_and_target(tmp_path, add_half, values, zarr_format):
    names = {"attributes": {"_ARRAY_DIMENSIONS": ["x"]}, "dimension_names": None}
    if zarr_format == 3:
        names = {"dimension_names": ["x"]}
    group = zarr.create_group(tmp_path / "a", zarr_format=zarr_format)
    group.create_array("v", data=np.array([0, 0, 3, 0], "u2"), chunks=(2,), fill_value=0, **names)
    assert values(tmp_path / "a").tolist() == [0, 0, 3, 0]
    target = add_half(tmp_path / "a", tmp_path / "b", dtype="uint16")
    assert xr.open_zarr(target)["v"].to_numpy().tolist() == [0, 0, 3, 0]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_float_fill_values_are_holes(tmp_path, add_half, values, zarr_format):
    field = ("x", np.array([1, np.nan, 3], "f4"))
    dataset, encoding = xr.Dataset({"a": field, "b": field}), {"_FillValue": -9.9}
    dataset.to_zarr(
        tmp_path / "a", zarr_format=zarr_format, encoding={"a": encoding, "b": encoding}
    )
    assert_array_equal(values(tmp_path / "a", "a"), [1, np.nan, 3])
    result = xr.open_zarr(add_half(tmp_path / "a", tmp_path / "b", names=["a"]))
    assert_array_equal(result.to_dataarray(), [[1.5, np.nan, 3.5], [1, np.nan, 3]])


def test_nested_groups_inherit_coordinates(tmp_path, add_half, variables):
    child = xr.Dataset({"v": ("x", [1.0, 2.0, 4.0])}, attrs={"run": 7})
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords={"x": [0, 1, 5]}), "/deep/er": child})
    tree.to_zarr(tmp_path / "a")
    (variable,) = variables(tmp_path / "a", ["v"])
    assert (variable.name, variable.coords["x"].tolist()) == ("deep/er/v", [0, 1, 5])
    result = xr.open_datatree(add_half(tmp_path / "a", tmp_path / "b"), engine="zarr")
    assert result["deep/er"].attrs == {"run": 7}
    assert_array_equal(result["deep/er/v"], [1.5, 2.5, 4.5])


def test_unnamed_arrays_need_var(tmp_path, add_half, variables, noise):
    group, labels = zarr.create_group(tmp_path / "a"), noise(300, 300)
    group.create_array("raw", data=noise(5, 5))
    group.create_array("seg/labels", data=labels, chunks=(50, 50), shards=(100, 100))
    with pytest.raises(InputError, match="--var from: 'raw', 'seg/labels'"):
        variables(tmp_path / "a")
    with pytest.raises(InputError, match=r"no variable 'rwa'.*'raw'"):
        variables(tmp_path / "a", ["rwa"])
    copied = zarr.open_group(add_half(tmp_path / "a", tmp_path / "b", names=["raw"]))["seg/labels"]
    assert copied.metadata == group["seg/labels"].metadata
    assert_array_equal(copied[...], labels)


def test_named_channels_are_not_mixed(tmp_path, variables, noise):
    zarr.create_array(tmp_path / "a", data=noise(2, 4, 4), dimension_names=("c", "y", "x"))
    zarr.create_array(tmp_path / "b", data=noise(2, 4, 4), dimension_names=("a", "b", "c"))
    assert variables(tmp_path / "a")[0].default_dims == ("y", "x")
    assert variables(tmp_path / "b")[0].default_dims == ("a", "b", "c")


@pytest.mark.parametrize("with_folder", [True, False])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zip_to_zip(tmp_path, add_half, values, weather, with_folder, zarr_format):
    weather.to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format)
    where = (tmp_path, "a.zarr") if with_folder else (tmp_path / "a.zarr",)
    archive = shutil.make_archive(tmp_path / "packed", "zip", *where)
    assert_allclose(values(archive), weather["air"])
    with zarr.storage.ZipStore(add_half(archive, tmp_path / "b.zarr.ZIP"), mode="r") as store:
        assert_allclose(xr.open_zarr(store)["air"], weather["air"] + 0.5)


@pytest.mark.parametrize("layout", [{}, {"compressors": None}, {"shards": (8, 8)}])
@pytest.mark.parametrize("kept", [0, 11])
def test_cut_chunk_names_the_store(tmp_path, values, noise, layout, kept):
    zarr.create_array(tmp_path / "hurt", data=noise(8, 8), chunks=(4, 4), **layout)
    chunk = tmp_path / "hurt/c/0/0"
    chunk.write_bytes(chunk.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"Cannot read cells \[0:8, 0:8\] of .*hurt: "):
        values(tmp_path / "hurt")


@pytest.mark.parametrize("path", ["", "v"])
@pytest.mark.parametrize(("zarr_format", "document"), [(2, ".zarray"), (3, "zarr.json")])
def test_unknown_codec_is_named(tmp_path, values, noise, path, zarr_format, document):
    zarr.create_array(tmp_path / "odd", name=path, data=noise(4), zarr_format=zarr_format)
    metadata = tmp_path / "odd" / path / document
    metadata.write_text(metadata.read_text().replace("zstd", "squeeze9"))
    with pytest.raises(InputError, match=r"odd.*unknown codec.*squeeze9"):
        values(tmp_path / "odd")


def test_bare_array_loads_no_heavy_library(tmp_path, noise):
    zarr.create_array(tmp_path / "a", data=noise(4))
    script = (
        "import sys; import dask.array; before = set(sys.modules)\n"
        "from sandwich_dask.formats.sources import Location, open_source\n"
        "open_source(Location.parse(sys.argv[1])).variables((), ())\n"
        "heavy = {'xarray', 'pandas', 'netCDF4', 'nibabel', 'tifffile'}\n"
        "print(sorted(heavy & set(sys.modules) - before))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a"], text=True)
    assert printed.strip() == "[]"
