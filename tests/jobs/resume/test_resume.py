"""Retries, finished jobs and jobs that collide."""

import errno
import os
import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from sandwich_dask.errors import InputError, TransientError
from sandwich_dask.jobs.api import smooth_store
from sandwich_dask.jobs.resume.fingerprint import fingerprint
from sandwich_dask.jobs.targets.blocks import BlockWriter
from sandwich_dask.storage.location import Location
from tests.jobs.volumes import (
    CHUNK_COUNT,
    FIXED,
    assert_smoothed,
    at,
    dense_smooth,
    files,
    interrupt,
    make_dataset,
    make_source,
    read,
    volume,
)


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in (folder, *folder.rglob("*"))}


def staged_chunks(target):
    return sorted(target.parent.glob(".*/job/staging-*/c/*/*/*"))


def test_a_retry_reads_no_data_and_keeps_finished_chunks(source, target, tmp_path):
    smooth_store(source, tmp_path / "calm.zarr", knots=5)
    interrupt(source, target, knots=5)
    assert not target.exists()
    kept = {path.stat().st_ino for path in staged_chunks(target)}
    for chunk in (source / "c").glob("*/*/*"):
        status = chunk.stat()
        chunk.write_bytes(b"x" * status.st_size)
        os.utime(chunk, ns=(status.st_atime_ns, status.st_mtime_ns))

    report = smooth_store(source, target, knots=5)
    assert (report.fits_resumed, report.bytes_read) == (1, 0)
    assert 0 < report.chunks_resumed == len(kept) == CHUNK_COUNT - report.chunks_written
    assert kept < {path.stat().st_ino for path in target.rglob("*")}
    assert files(target) == files(tmp_path / "calm.zarr")
    assert os.listdir(target.parent) == [target.name]


def test_a_block_of_only_fill_values_is_finished_too(tmp_path, target):
    source = make_source(tmp_path / "dark.zarr", volume() / 100)
    interrupt(source, target, dtype="int8", **FIXED)
    assert not staged_chunks(target)
    assert smooth_store(source, target, dtype="int8", **FIXED).chunks_resumed
    assert not read(target).any()


def test_zeros_are_stored_where_there_is_no_fill_value(tmp_path, target):
    source = make_source(tmp_path / "dark.zarr", volume() / 100, zarr_format=2)
    smooth_store(source, target, dtype="int8", **FIXED)
    result = zarr.open_array(target)
    assert (result.fill_value, result.nchunks_initialized) == (None, CHUNK_COUNT)


@pytest.mark.parametrize("change", ["source", "options"])
def test_a_changed_job_starts_afresh(change, source, target):
    interrupt(source, target, **FIXED)
    values, lam = (volume(1), 2.0) if change == "source" else (volume(), 3.0)
    if change == "source":
        zarr.open_array(source)[:] = values
    report = smooth_store(source, target, knots=5, lam=lam)
    assert (report.fits_resumed, report.chunks_resumed) == (0, 0)
    assert_smoothed(target, values, lam=lam)


@pytest.mark.parametrize(
    "pattern",
    ["job/staging-*/c/*/*/*", "job/blocks/*/*", "job/fits/0.zarr/*/*/c/*/*/*", "state.json"],
)
def test_what_a_power_cut_emptied_is_made_again(pattern, source, target):
    interrupt(source, target, done=11, **FIXED)
    emptied = [path for path in target.parent.glob(f".*/{pattern}") if path.is_file()]
    assert emptied
    for path in emptied:
        path.write_bytes(b"")
    smooth_store(source, target, **FIXED)
    assert_smoothed(target)


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_a_finished_job_changes_nothing(name, tmp_path):
    source, target = make_dataset(tmp_path / "set.zarr"), tmp_path / "results" / name
    first = smooth_store(source, target, knots=5, lam=2)
    before = stamps(target.parent)
    again = smooth_store(str(source), target, knots=np.int64(5), lam=2.0, memory_limit="8GB")
    assert (again.status, again.fits) == ("unchanged", first.fits)
    assert stamps(target.parent) == before
    with pytest.raises(InputError, match="other options"):
        smooth_store(source, target, knots=5, lam=3)
    assert smooth_store(source, target, overwrite=True, **FIXED).status == "written"
    with xr.open_dataset(target) as result:
        y = {1: result.y.values}
        np.testing.assert_allclose(result.a, dense_smooth(volume(), coords=y))


def test_a_result_that_lost_a_chunk_is_not_finished(source, target):
    smooth_store(source, target, **FIXED)
    (target / "c/0/0/0").unlink()
    with pytest.raises(InputError, match="has changed since"):
        smooth_store(source, target, **FIXED)


def test_arrays_among_the_options_count_by_their_content():
    def of(value):
        return fingerprint([], {"mask": value})

    ones = np.ones((2, 2))
    assert of(ones) == of(ones.copy()) != of(ones.ravel())
    assert of(ones) != of(np.eye(2))
    assert of(np.ma.array(ones, mask=True)) != of(np.ma.array(ones, mask=False))
    assert of(xr.DataArray(ones, dims=["a", "b"])) != of(xr.DataArray(ones, dims=["b", "a"]))
    assert of(da.ones(2)) != of(da.ones(2))
    assert of(None) == fingerprint([], {})


def test_a_source_that_changes_under_the_job_is_not_published(source, target):
    def change():
        zarr.open_array(source)[0, 0, 0] = 99

    with pytest.raises(TransientError, match="changed while the job ran"):
        smooth_store(source, target, progress=at("write", 1, change), **FIXED)
    assert not target.exists()


def test_chunks_that_went_astray_are_noticed(source, target):
    def lose():
        shutil.rmtree(staged_chunks(target)[0].parent)

    with (
        dask.config.set(scheduler="sync"),
        pytest.raises(TransientError, match="written but are not there"),
    ):
        smooth_store(source, target, progress=at("write", 8, lose), **FIXED)
    smooth_store(source, target, **FIXED)
    assert_smoothed(target)


def test_a_second_job_is_refused_and_harms_nothing(source, target):
    refusals = []

    def second():
        with pytest.raises(TransientError, match="Another job") as caught:
            smooth_store(source, target, lam=9, overwrite=True)
        refusals.append(caught.value)

    smooth_store(source, target, progress=at("write", 4, second), **FIXED)
    assert refusals
    assert_smoothed(target)


@pytest.mark.parametrize(
    ("code", "kind", "method", "victim"),
    [
        (errno.ENOSPC, TransientError, "replace", "*/staging-*/c/1/*/*"),
        (errno.ENOSPC, TransientError, "replace", "*/coefficients/c/*/*/*"),
        (errno.EACCES, InputError, "rename", "*/staging-*"),
    ],
)
def test_a_failed_overwrite_keeps_the_old_result(code, kind, method, victim, source, target):
    smooth_store(source, target, lam=9)
    before, move = files(target), getattr(Path, method)

    def failing(path, destination):
        if path.match(victim):
            raise OSError(code, os.strerror(code))
        return move(path, destination)

    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(Path, method, failing)
        with pytest.raises(kind, match=f"Cannot write .*out.zarr.*: {os.strerror(code)}"):
            smooth_store(source, target, overwrite=True, **FIXED)
    assert files(target) == before
    smooth_store(source, target, overwrite=True, **FIXED)
    assert_smoothed(target)


def test_blocks_that_would_share_a_shard_are_joined(tmp_path):
    array = zarr.create_array(
        tmp_path / "a", shape=(30, 8), chunks=(2, 2), shards=(8, 8), dtype="f8"
    )
    values = np.arange(240.0).reshape(30, 8)
    BlockWriter(Location.parse(tmp_path / "notes"), {})(da.from_array(values, (3, 4)), array)
    assert len(files(tmp_path / "notes")) == len(files(tmp_path / "a/c")) == 4
    np.testing.assert_array_equal(array[:], values)
