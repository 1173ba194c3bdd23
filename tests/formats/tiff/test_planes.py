import io
import itertools

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import sandwich_dask as sd
from sandwich_dask.errors import InputError, SandwichWarning
from sandwich_dask.storage.location import Location
from tests.storage.servers import bucket, no_real_cloud

__all__ = ["bucket", "no_real_cloud"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "planes").mkdir()
    return tmp_path / "planes"


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"ome": True}])
def test_planes_stack_in_natural_order(tmp_path, folder, noise, values, add_half, options):
    data = noise(12, 8, 9)
    for z, plane in enumerate(data):
        tifffile.imwrite(folder / f"scan 3_{z}.TIF", plane, **options)
    (folder / "notes.txt").write_text("hello")
    (folder / "._scan 3_1.TIF").write_text("a Mac's litter")
    assert_array_equal(values(folder), data)
    assert_array_equal(values(folder / "*_?.TIF"), data[:10])
    assert_array_equal(tifffile.imread(add_half(folder, tmp_path / "b.tif")), data + 0.5)


def test_a_job_on_planes_keeps_their_voxels(tmp_path, folder, noise, client):
    data = noise(6, 8, 9)
    for z, plane in enumerate(data):
        notes = {"unit": "um", "spacing": 3.0}
        tifffile.imwrite(folder / f"{z}.tif", plane, imagej=True, resolution=(2, 2), metadata=notes)
    sd.smooth_store(folder / "*.tif", tmp_path / "b.zarr", lam=1)
    result = zarr.open_array(tmp_path / "b.zarr")
    assert_allclose(result[...], sd.smooth(data, lam=1), rtol=1e-4)
    assert result.attrs["spacing"] == {"z": 3, "y": 0.5, "x": 0.5}


@pytest.mark.parametrize(
    ("pattern", "dims"),
    [("a_c{0}_z{1}", "czyx"), ("T{0}-{1}", "tzyx"), ("{2}_{1}", "czyx"), ("run{0}_{1}", "zyx")],
)
def test_names_that_count_other_axes(folder, noise, variables, pattern, dims):
    data = noise(2, 11, 4, 5)
    for i, z in itertools.product(range(2), range(11)):
        tifffile.imwrite(folder / f"{pattern.format(i, z, ('dapi', 'gfp')[i])}.tif", data[i, z])
    (variable,) = variables(folder)
    assert (variable.dims, variable.default_dims) == (tuple(dims), tuple("zyx"))
    assert_array_equal(variable.data[:], data if len(dims) == 4 else data.reshape(-1, 4, 5))


def test_volumes_stack_in_time_and_colours_stay_apart(tmp_path, folder, noise, variables, add_half):
    data = noise(3, 2, 8, 9, 3, dtype="u1")
    for t, volume in enumerate(data):
        tifffile.imwrite(folder / f"{t}.tif", volume, photometric="rgb")
    assert variables(folder)[0].dims == tuple("tzyxs")
    assert_array_equal(tifffile.imread(add_half(folder, tmp_path / "b.tif")), data + 0.5)


def test_planes_that_do_not_make_a_stack(folder, noise, variables):
    for z in (1, 2, 4):
        tifffile.imwrite(folder / f"c0_{z}.tif", noise(4, 5))
    with pytest.warns(SandwichWarning, match="skip after 2"):
        variables(folder)
    tifffile.imwrite(folder / "c0_3.tif", noise(5, 4))
    with pytest.raises(InputError, match=r"c0_3\.tif is \(5, 4\).*c0_1\.tif is \(4, 5\)"):
        variables(folder)
    (folder / "c0_3.tif").rename(folder / "c1_1.tif")
    with pytest.raises(InputError, match=r"channels.*glob"):
        variables(folder)
    tifffile.imwrite(folder / "c1_1.tif", np.ones((4, 5), "u2"))
    (folder / "c1_1.tif").rename(folder / "overview.tif")
    with pytest.warns(SandwichWarning, match=r"overview\.tif is named unlike"):
        variables(folder)


def test_planes_in_a_bucket(bucket, noise, values):
    data, folder = noise(11, 8, 9), Location.parse(bucket.url("planes"), bucket.options)
    for z, plane in enumerate(data):
        tifffile.imwrite(stored := io.BytesIO(), plane, compression="zlib")
        folder.child(f"z{z}.tif").write_bytes(stored.getvalue())
    assert_array_equal(values(folder), data)
    assert_array_equal(values(folder.child("z1*.tif")), data[[1, 10]])
