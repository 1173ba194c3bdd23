"""What a file means must outlast each option, and each pair of them."""

import shlex
from pathlib import Path

import h5py
import mrcfile
import netCDF4
import nibabel as nib
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import sandwich_dask as sd
from sandwich_dask.cli.main import main

SAMPLES = Path(nib.__file__).parent / "tests/data"
DATA = np.random.default_rng(0).normal(100, 5, (8, 8, 8)).astype("f4")
STEP = np.where(np.arange(24) < 12, 0.0, 1.0) + np.zeros((8, 1))  # a spline overshoots it


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_map(values, **profile):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(2, 0, 5e5, 0, -2, 4e6)}
    bands = values.reshape(-1, *values.shape[-2:])
    with rasterio.open(
        "a.tif", "w", "GTiff", *bands.shape[::-1], dtype=values.dtype, **place, **profile
    ) as file:
        file.write(bands)


@pytest.mark.filterwarnings("ignore::sandwich_dask.SandwichWarning")
@pytest.mark.parametrize(("dtype", "end"), [("uint16", 65535), ("int16", -32767)])
def test_no_cell_rounds_to_the_default_fill_of_netcdf(dtype, end):
    xr.DataArray(np.full((8, 8), float(end)), dims=("y", "x"), name="v").to_netcdf("a.nc")
    sd.smooth_store("a.nc", "b.nc", lam=1, dtype=dtype)
    with netCDF4.Dataset("b.nc") as result:
        assert result["v"][:].count() == 64
        assert_array_equal(result["v"][:], end - np.sign(end))


def test_no_cell_is_clipped_to_the_no_data_value():
    values = (1 + 500 * STEP).astype("u2")
    values[0, 0] = 0
    write_map(values, nodata=0)
    sd.smooth_store("a.tif", "b.tif", lam=5, dtype="uint16", clip=(0, None))
    with rasterio.open("b.tif") as result:
        assert_array_equal(result.read_masks(1) == 0, values == 0)


def test_a_saved_fit_keeps_the_attributes_that_still_hold():
    attrs = {"units": "K", "long_name": "heat", "grid_mapping": "crs"}
    packing = {"v": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}}
    xr.Dataset({"v": (tuple("zyx"), DATA, attrs)}).to_netcdf("a.nc", encoding=packing)
    sd.smooth_store("a.nc", "b.nc", lam=1, save_fit="fit.zarr")
    assert sd.load_fit("fit.zarr").fitted().attrs == {"units": "K", "long_name": "heat"}


@pytest.mark.parametrize(
    ("kind", "name"),
    [(nib.Nifti1Pair, "a.hdr"), (nib.Nifti1Pair, "a.img.gz"), (nib.Nifti2Pair, "a.img")],
)
def test_a_pair_of_header_and_voxels_is_one_scan(kind, name):
    pair = kind(DATA, np.diag([-2.0, 3, 4, 1]), dtype="i2")
    pair.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
    pair.to_filename(name)
    sd.smooth_store(name, "b.nii", fwhm="8mm")
    result = nib.load("b.nii")
    assert_allclose(result.get_fdata(), sd.smooth(nib.load(name), fwhm=8).get_fdata(), rtol=1e-5)
    assert_array_equal(result.affine, pair.affine)
    assert result.header.extensions[0].content == b"kept"

    kind(DATA.T, pair.affine, dtype="i2").to_filename(name)
    with pytest.raises(sd.SandwichError, match="overwrite"):
        sd.smooth_store(name, "b.nii", fwhm="8mm")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("tiny.mnc", "MINC"),
        ("small.mnc", "MINC"),
        ("analyze.hdr", "Analyze"),
        ("nifti1.hdr", r"its \.img"),
    ],
)
def test_scans_that_would_be_misread_are_refused_by_name(name, cause):
    with pytest.raises(sd.InputError, match=cause):
        sd.smooth_store(SAMPLES / name, "b.zarr")


def test_a_dataset_in_hdf5_becomes_an_image():
    with h5py.File("a.h5", "w", userblock_size=2048) as file:
        file["scan/raw"], file["scan/dark"] = DATA, DATA[0]
        file["scan/raw"].attrs["element_size_um"] = [2, 0.5, 0.5]
    for target in ("b.ome.zarr", "b.tif", "b.mrc"):
        sd.smooth_store("a.h5", target, var="raw", lam=1, region={0: slice(2, 8)})
    level = zarr.open_group("b.ome.zarr").attrs["ome"]["multiscales"][0]["datasets"][0]
    scale, shift = level["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == ([2, 0.5, 0.5], [4, 0, 0])
    for result in (
        zarr.open_array("b.ome.zarr/0"),
        tifffile.imread("b.tif"),
        mrcfile.read("b.mrc"),
    ):
        assert_allclose(result[:], sd.smooth(DATA[2:], lam=1), rtol=1e-5)
    with pytest.raises(sd.InputError, match="one image"):
        sd.smooth_store("a.h5", "c.ome.zarr", var=["raw", "dark"])


@pytest.mark.parametrize("axes", ["tyx", "xyz"])
def test_a_mask_follows_the_new_names_of_its_source(axes):
    mask = np.ones(DATA.shape, "u1")
    mask[:2, :3] = 0
    for name, values in (("a.tif", DATA), ("mask.tif", mask)):
        tifffile.imwrite(name, values, imagej=True, metadata={"axes": "ZYX", "spacing": 3})
    sd.smooth_store("a.tif", "b.zarr", mask="mask.tif", axes=axes, lam=1)
    assert_array_equal(np.isnan(zarr.open_array("b.zarr")[:]), mask == 0)


def test_the_flags_that_a_part_of_a_map_gives_repeat_its_width(capsys):
    write_map(DATA.reshape(16, 32))
    flags = ["--fwhm", "6m", "--missing", "-1"]
    assert main(["smooth", "a.tif", "part.tif", "--region", "x=0:16", *flags]) == 0
    said = capsys.readouterr().out
    assert "missing cells: the value -1" in said
    repeated = shlex.split(said.partition("give: ")[2].splitlines()[0])
    for target, given in (("b.tif", repeated), ("c.tif", flags)):
        assert main(["smooth", "a.tif", target, *given]) == 0
    assert_allclose(tifffile.imread("b.tif"), tifffile.imread("c.tif"), rtol=1e-5)


def test_an_image_in_memory_is_read_as_its_file_is():
    image = nib.Nifti1Image(DATA, np.eye(4))
    image.header.set_intent("t test", (12,))
    assert sd.smooth(image, fwhm=3).header.get_intent()[0] == "none"
    assert image.header.get_intent()[0] == "t test"
    image.header.set_intent("label")
    with pytest.raises(sd.InputError, match="holds labels"):
        sd.smooth(image, fwhm=3)


def test_a_mark_leaves_the_holes_that_a_file_declares():
    values = DATA[0].copy()
    values[0], values[1] = -9999, 0
    write_map(values, nodata=-9999)
    xr.DataArray(values, name="v", attrs={"_FillValue": np.float32(-9999)}).to_netcdf("a.nc")
    for ending in ("tif", "nc"):
        sd.smooth_store(f"a.{ending}", f"b.{ending}", lam=1, missing=0)
    with rasterio.open("b.tif") as raster, netCDF4.Dataset("b.nc") as dataset:
        for result in (raster.read(1, masked=True), dataset["v"][:]):
            assert result[:2, 0].tolist() == [None, 0]


def test_a_map_that_loses_its_place_says_so():
    write_map(DATA[0])
    sd.smooth_store("a.tif", "b.zarr", lam=1)
    with pytest.warns(sd.SandwichWarning, match="not be placed on the map"):
        sd.smooth_store("b.zarr", "c.tif", lam=1)


@pytest.mark.parametrize("method", ["gaussian", "adaptive"])
def test_every_method_smooths_datasets_and_trees(method):
    field = xr.DataArray(DATA, dims=tuple("zyx"))
    dataset, expected = field.to_dataset(name="v"), field.sandwich.smooth(method=method)
    assert_array_equal(dataset.sandwich.smooth(method=method).v, expected)
    tree = xr.DataTree.from_dict({"group": dataset})
    assert_array_equal(tree.sandwich.smooth(method=method)["group/v"], expected)


def test_directions_are_drawn_as_angles():
    north = xr.DataArray((DATA[0] - 100) % 360, dims=("y", "x"), name="wind_dir")
    north.attrs["units"] = "degrees"
    fit = north.sandwich.fit(lam=1)
    for figure in (fit.plot(), fit.plot(data=north)):
        data, result, residual = (ax.images[0].get_array() for ax in figure.axes[:3])
        assert_allclose(data, north, atol=1e-3)
        assert_allclose(result, fit.fitted(), atol=1e-3)
        assert np.abs(residual).max() < 20
    north.to_netcdf("a.nc")
    sd.smooth_store("a.nc", "b.nc", method="gaussian", fwhm=3, plot="b.png")
    assert Path("b.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("holes", [np.s_[:0], np.s_[:, 2, 3:5], np.s_[1, 2, 3:5]])
@pytest.mark.parametrize(
    "profile",
    [
        {"compress": "lerc", "interleave": "band"},
        {"compress": "lerc_zstd", "interleave": "pixel"},
        {"compress": "lerc_deflate", "tiled": True, "blockxsize": 16, "blockysize": 16},
    ],
)
def test_the_holes_of_lerc_are_not_zeros(profile, holes):
    values = DATA[:3].copy()
    values[holes] = np.nan
    write_map(values, **profile)
    sd.smooth_store("a.tif", "b.tif", method="gaussian", fwhm="1mm")
    with rasterio.open("b.tif") as result:
        assert_allclose(result.read(), values, rtol=1e-5)


@pytest.mark.parametrize("lam", [(1, 2, 3), {"member": 1, "y": 2, "x": 3}])
def test_a_category_that_is_given_a_setting_is_smoothed(lam):
    field = xr.DataArray(DATA, dims=("member", "y", "x"), name="v")
    field.to_netcdf("a.nc")
    sd.smooth_store("a.nc", "b.nc", lam=lam)
    results = [field.sandwich.smooth(lam=lam), field.to_dataset().sandwich.smooth(lam=lam).v]
    for result in (*results, xr.load_dataarray("b.nc")):
        assert_allclose(result, sd.smooth(DATA, lam=(1, 2, 3)), rtol=1e-5)
    assert list(field.sandwich.fit(lam=(2, 3)).lam) == ["y", "x"]
