"""Inputs that go away or change while a job runs."""

import os

import numpy as np
import pytest
import zarr

from sandwich_dask.errors import TransientError
from sandwich_dask.jobs.api import smooth_store
from sandwich_dask.jobs.resume.inventory import take_inventory
from sandwich_dask.storage.location import Location
from tests.faults.proxy import failing, proxy
from tests.jobs.volumes import FIXED, assert_smoothed, at, make_source, volume

SPARSE = volume()
SPARSE[:8, :8, :8] = 0


@pytest.mark.filterwarnings("ignore:The value 0 fills")
@pytest.mark.parametrize("lost", [".", "c", "c/1"])
@pytest.mark.parametrize("layout", [{}, {"chunks": (4, 4, 4), "shards": (8, 8, 8)}])
def test_a_source_that_is_away_for_a_moment_is_never_read_as_zeros(lost, layout, tmp_path, target):
    source = make_source(tmp_path / "in.zarr", SPARSE, **layout)
    part, away = (source / lost).resolve(), tmp_path / "away"
    leave, come_back = (
        at("", 0, lambda: part.rename(away)),
        at("write", 0, lambda: away.rename(part)),
    )
    with pytest.raises(TransientError, match=r"cannot be reached|No such file"):
        smooth_store(source, target, progress=lambda *a: (leave(*a), come_back(*a)), **FIXED)
    assert not target.exists()
    away.rename(part)
    smooth_store(source, target, **FIXED)
    assert_smoothed(target, SPARSE)


def test_a_mask_that_is_away_masks_nothing(source, tmp_path, target):
    mask = make_source(tmp_path / "mask.zarr", np.ones(SPARSE.shape, "u1"))
    leave = at("", 0, lambda: (mask / "c/1").rename(tmp_path / "away"))
    with pytest.raises(TransientError, match=r"mask\.zarr/c/1.* cannot be reached"):
        smooth_store(source, target, mask=mask, progress=leave, **FIXED)


def test_a_coordinate_that_was_away_at_the_opening_is_noticed(source, tmp_path):
    location = Location.parse(source).watched()
    (source / "c/0").rename(tmp_path / "away")
    zarr.open_array(location.zarr_store(), mode="r")[:]
    (tmp_path / "away").rename(source / "c/0")
    with pytest.raises(TransientError, match="came or went"):
        take_inventory(location)


def test_a_chunk_that_a_bucket_hides_is_no_fill_value(bucket, source, target):
    bucket.upload(source, "in.zarr")
    rule = failing(
        lambda request: request.path.endswith("c/1/1/1"),
        lambda request: request.refuse(404, "NoSuchKey"),
        times=2,
    )
    with proxy(bucket.endpoint, rule) as server:
        options = {"storage_options": bucket.options | {"endpoint_url": server.url}, **FIXED}
        with pytest.raises(TransientError, match="c/1/1/1 was there"):
            smooth_store(bucket.url("in.zarr"), target, **options)
        smooth_store(bucket.url("in.zarr"), target, **options)
    assert_smoothed(target)


def test_the_fit_of_a_source_that_was_swapped_is_not_resumed(source, tmp_path, target):
    other, aside = make_source(tmp_path / "other.zarr", volume(1)), tmp_path / "aside"
    swap = at("", 0, lambda: (source.rename(aside), other.rename(source)))
    with pytest.raises(TransientError, match="changed while the job ran"):
        smooth_store(source, target, progress=swap, **FIXED)
    source.rename(other)
    aside.rename(source)
    assert not smooth_store(source, target, **FIXED).fits_resumed
    assert_smoothed(target)


def test_the_inventory_of_a_pattern_or_a_list_covers_its_files_alone(tmp_path):
    for name in ("a.nc", "b.nc", "c.txt"):
        (tmp_path / name).write_bytes(b"1")
    given = [tmp_path / "*.nc", [tmp_path / "a.nc", tmp_path / "b.nc"]]

    def digests():
        return {take_inventory(Location.parse(each)).digest for each in given}

    before = digests()
    os.utime(tmp_path / "c.txt", (1e9, 1e9))
    assert digests() == before
    os.utime(tmp_path / "b.nc", (1e9, 1e9))
    assert not digests() & before


@pytest.mark.parametrize("fault", ["goes", "is being rewritten"])
@pytest.mark.parametrize("name", ["in.nii", "in.nii.gz", "in.tif", "in.nc"])
def test_a_file_that_goes_or_is_cut_while_it_is_read_is_worth_a_retry(
    name, fault, tmp_path, target
):
    import nibabel
    import tifffile
    import xarray as xr

    source, values = tmp_path / name, np.tile(volume(), (8, 4, 4)).astype("f4")
    if name == "in.tif":
        tifffile.imwrite(source, values, photometric="minisblack")
    elif name == "in.nc":
        xr.Dataset({"a": (("z", "y", "x"), values)}).to_netcdf(source, format="NETCDF3_CLASSIC")
    else:
        nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), source)
    strike = source.unlink if fault == "goes" else lambda: os.truncate(source, 2000)
    with pytest.raises(TransientError):
        smooth_store(source, target, progress=at("", 0, strike), **FIXED)
    assert not target.exists()
