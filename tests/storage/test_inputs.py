"""Zarr arrays that a user opened, whose stores go away."""

import functools
import pickle
import shutil
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import sandwich_dask as sd
from sandwich_dask.errors import TransientError
from sandwich_dask.storage.inputs import guarded

VALUES = np.arange(64.0).reshape(8, 8)
VALUES[:4, :4] = 0  # a chunk that is never written

OPENERS = {
    "zarr": lambda path: zarr.open_array(path / "v"),
    "dask": lambda path: (da.from_zarr(path / "v") + 1).T.T - 1,
    "dask, inlined": lambda path: da.from_zarr(path / "v", inline_array=True),
    "xarray on dask": lambda path: xr.open_zarr(path, consolidated=False).v,
    "xarray": lambda path: xr.open_dataset(path, consolidated=False, cache=False).v,
}


@pytest.fixture
def path(tmp_path):
    group = zarr.create_group(tmp_path / "set.zarr")
    group.create_array("v", data=VALUES, chunks=(4, 4), dimension_names=["y", "x"])
    assert not (tmp_path / "set.zarr/v/c/0/0").exists()
    return tmp_path / "set.zarr"


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("lost", [".", "v", "v/c", "v/c/1/1"])
def test_a_chunk_that_has_gone_is_an_error_and_an_unwritten_one_is_not(opener, lost, path):
    opened = OPENERS[opener](path)
    np.asarray(opened)
    array = pickle.loads(pickle.dumps(guarded(opened)))
    np.testing.assert_array_equal(array, VALUES)
    (path / lost).resolve().rename(path.with_name("away"))
    with pytest.raises(TransientError, match="cannot be reached"):
        np.asarray(array)
    assert np.asarray(opened)[-1, -1] == 0  # the user's own object is as it was


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {"shards": (4, 8)}])
@pytest.mark.parametrize("when", ["before", "after, too many to list"])
def test_the_metadata_is_the_witness_where_there_is_no_listing(layout, when, tmp_path, monkeypatch):
    monkeypatch.setattr("sandwich_dask.storage.inputs._MOST_LISTED_ON_DISK", 1)
    opened = zarr.create_array(tmp_path / "a", data=VALUES, chunks=(4, 4), **layout)
    array = guarded(opened)
    np.testing.assert_array_equal(array, VALUES)
    shutil.rmtree(tmp_path / "a")
    with pytest.raises(TransientError, match="cannot be reached"):
        (guarded(opened) if when == "before" else array)[:]


def test_an_array_in_a_bucket(bucket, path):
    from obstore.store import S3Store

    bucket.upload(path, "set")
    keys = {"access_key_id": "a", "secret_access_key": "b", "endpoint": bucket.endpoint}
    store = S3Store(bucket.name, prefix="set", client_options={"allow_http": True}, **keys)
    array = guarded(zarr.open_array(zarr.storage.ObjectStore(store), path="v", mode="r"))
    np.testing.assert_array_equal(array, VALUES)
    bucket.client.delete_object(Bucket=bucket.name, Key="set/v/c/1/0")
    with pytest.raises(TransientError, match="v/c/1/0"):
        array[:]


def test_other_input_is_left_as_it_is():
    for array in (VALUES, da.from_array(VALUES), xr.DataArray(VALUES), zarr.array(VALUES), None):
        assert guarded(array) is array


def test_a_failure_is_followed_by_no_flood_of_messages(tmp_path):
    zarr.create_array(tmp_path / "a", data=np.ones(1000), chunks=(1,))
    script = (
        "import zarr, shutil; from sandwich_dask.storage.inputs import guarded; "
        "a = guarded(zarr.open_array('a')); shutil.rmtree('a/c'); a[:]"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert "TransientError" in run.stderr.splitlines()[-1]
    assert run.stderr.count("Traceback") == 1


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("options", [{"lam": 1}, {"method": "gaussian", "fwhm": 2}])
def test_the_library_smooths_no_store_that_has_gone(opener, options, path):
    opened = OPENERS[opener](path)
    smooth = opened.sandwich.smooth if "xarray" in opener else functools.partial(sd.smooth, opened)
    shutil.rmtree(path)
    with pytest.raises(TransientError, match="cannot be reached"):
        np.asarray(smooth(**options))
