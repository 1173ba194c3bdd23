"""Outputs beside the smoothed array, and its dtype."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr

from sandwich_dask.errors import InputError
from sandwich_dask.jobs.api import smooth_store
from sandwich_dask.jobs.paths import with_suffix
from sandwich_dask.jobs.rounding import convert
from sandwich_dask.labelled.loading import load_fit
from sandwich_dask.storage.location import Location
from tests.jobs.volumes import (
    FIXED,
    SHAPE,
    dense_smooth,
    interrupt,
    make_dataset,
    make_source,
    read,
    volume,
)


@pytest.mark.parametrize(
    ("name", "sibling"),
    [
        ("out.nii.gz", "out_x.nii.gz"),
        ("v1.2.OME.TIF", "v1.2_x.OME.TIF"),
        ("a.ome.zarr", "a_x.ome.zarr"),
        ("a.zarr.zip", "a_x.zarr.zip"),
        ("lam0.5", "lam0.5_x"),
        (".hidden", ".hidden_x"),
    ],
)
def test_a_sibling_keeps_the_extension(name, sibling):
    assert with_suffix(Location.parse(name), "x").name == sibling


def test_a_bare_array_gets_its_extras_as_siblings(source, target):
    folder = target.parent
    options = {"standard_error": True, "derivative": {1: 1}, **FIXED}
    options |= {"save_fit": folder / "fit.zarr", "plot": folder / "fit.png"}
    report = smooth_store(source, target, **options)
    names = ["out.zarr", "out_standard_error.zarr", "out_derivative.zarr"]
    names += ["out_derivative_standard_error.zarr", "fit.zarr", "fit.png"]
    assert report.outputs == tuple(str(folder / name) for name in names)
    assert sorted(os.listdir(folder)) == sorted(names)

    leverage = np.einsum("i,j,k", *(np.diag(dense_smooth(np.eye(n), [0])) for n in SHAPE))
    sigma = np.sqrt(np.sum((volume() - read(target)) ** 2) / (leverage.size - leverage.sum()))
    np.testing.assert_allclose(read(folder / names[1]), sigma * np.sqrt(leverage))
    slope = np.gradient(read(target), axis=1, edge_order=2)
    np.testing.assert_allclose(read(folder / names[2]), slope, atol=0.05 * np.abs(slope).max())
    np.testing.assert_allclose(load_fit(folder / "fit.zarr").fitted(), read(target), atol=1e-12)
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")

    assert smooth_store(source, target, **options).status == "unchanged"
    written = (target / "zarr.json").stat().st_mtime_ns
    shutil.rmtree(folder / names[2])
    assert smooth_store(source, target, **options).status == "written"
    assert sorted(os.listdir(folder)) == sorted(names)
    assert (target / "zarr.json").stat().st_mtime_ns == written


def test_a_dataset_gets_its_extras_as_variables_and_a_fit_for_each(tmp_path, target):
    source, folder = make_dataset(tmp_path / "set.zarr"), target.parent
    smooth_store(source, target, standard_error=True, save_fit=folder / "fit.zarr", **FIXED)
    assert sorted(os.listdir(folder)) == ["fit_a.zarr", "fit_b.zarr", "out.zarr"]
    with xr.open_zarr(target) as result:
        assert set(result) == {"a", "b", "a_standard_error", "b_standard_error"}
        np.testing.assert_allclose(load_fit(folder / "fit_b.zarr").fitted(), result.b)


def test_an_existing_fit_is_not_replaced_unasked(source, target, tmp_path):
    smooth_store(source, tmp_path / "first.zarr", save_fit=tmp_path / "fit", lam=1)
    with pytest.raises(InputError, match="fit already exists"):
        smooth_store(source, target, save_fit=tmp_path / "fit", lam=2)
    smooth_store(source, target, save_fit=tmp_path / "fit", lam=2, overwrite=True)
    assert load_fit(tmp_path / "fit").lam == (2, 2, 2)


@pytest.mark.parametrize("source_type", ["f4", "f8"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"])
def test_integers_are_rounded_and_clipped_as_in_exact_arithmetic(dtype, source_type):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    near = [edge + step for edge in (low, 0, high) for step in (-1, -0.6, -0.4, 0, 0.4, 0.6, 1)]
    values = np.array([*near, 1.5, 2.5, -1e30, 1e30], source_type)
    exact = [round(value) for value in values.tolist()]
    converted, clipped = convert(values, np.dtype(dtype))
    assert converted.tolist() == [min(max(value, low), high) for value in exact]
    assert clipped == sum(not low <= value <= high for value in exact)


def test_a_narrow_float_is_clipped_and_keeps_its_holes():
    converted, clipped = convert(np.array([1e6, -1e6, np.nan, 0.5]), np.dtype("f2"))
    np.testing.assert_array_equal(converted, [65504, -65504, np.nan, 0.5])
    assert clipped == 2


def test_an_integer_cannot_hold_a_hole():
    with pytest.raises(InputError, match="fill=True"):
        convert(np.array([1.0, np.nan]), np.dtype("u2"))


@pytest.mark.parametrize("resumed", [False, True])
def test_clipped_cells_are_counted_once(resumed, tmp_path, target):
    source = make_source(tmp_path / "bright.zarr", 200 * volume())
    if resumed:
        interrupt(source, target, dtype="uint8", **FIXED)
    report = smooth_store(source, target, dtype=np.uint8, **FIXED)
    exact = np.rint(dense_smooth(200 * volume()))
    assert read(target).dtype == np.uint8
    np.testing.assert_array_equal(read(target), exact.clip(0, 255))
    assert report.clipped == {"": np.count_nonzero(exact != exact.clip(0, 255))}
    assert bool(report.chunks_resumed) == resumed
    assert smooth_store(source, target, dtype="u1", **FIXED).clipped == report.clipped


def test_a_mask_may_be_a_path_an_array_or_labelled(source, target, tmp_path):
    used = np.random.default_rng(1).random(SHAPE[1:]) > 0.2
    stored = make_source(tmp_path / "mask.zarr", used.astype("u1") * 255, chunks=(8, 8))
    interrupt(source, target, mask=stored, **FIXED)
    assert smooth_store(source, target, mask=stored, **FIXED).chunks_resumed
    np.testing.assert_array_equal(np.isnan(read(target)), np.broadcast_to(~used, SHAPE))
    for name, mask in {
        "array": used,
        "labelled": xr.DataArray(used.T, dims=["dim_2", "dim_1"]),
    }.items():
        smooth_store(source, tmp_path / name, mask=mask, **FIXED)
        np.testing.assert_allclose(read(tmp_path / name), read(target), atol=1e-6)
    make_source(stored, np.ones(SHAPE[1:], "u1"), chunks=(8, 8))
    with pytest.raises(InputError, match="another source"):
        smooth_store(source, target, mask=stored, **FIXED)


def test_data_with_holes_reaches_an_integer_only_when_filled(tmp_path, target):
    values = np.full(SHAPE, 7.0)
    values[3, 4, 5] = np.nan
    source = make_source(tmp_path / "holed.zarr", values)
    with pytest.raises(InputError, match="fill=True"):
        smooth_store(source, target, dtype="uint16", **FIXED)
    assert not target.exists()
    smooth_store(source, target, dtype="uint16", fill=True, **FIXED)
    assert (read(target) == 7).all()
