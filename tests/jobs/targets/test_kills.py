"""Real SIGKILLs at seeded points of both passes, of publishing, and of cleaning up."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr

from sandwich_dask.errors import InputError
from sandwich_dask.jobs.api import smooth_store
from tests.jobs.volumes import files, make_dataset, make_source, run_until_killed, volume

OPTIONS = {"knots": 5, "dtype": "int8"}
_OPENERS = {"zarr.json", ".zgroup", ".zarray", ".zmetadata"}


def seeded_steps(total, count, seed):
    """One step from each of ``count`` equal stretches of a job."""
    rng = np.random.default_rng(seed)
    return [int(rng.choice(part)) for part in np.array_split(np.arange(1, total + 1), count)]


@pytest.fixture
def source(tmp_path):
    return make_source(tmp_path / "in.zarr", 100 * volume())


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_local_target_is_never_partial(overwrite, source, target, tmp_path):
    calm = smooth_store(source, tmp_path / "calm.zarr", **OPTIONS)
    new, old = files(tmp_path / "calm.zarr"), files(source) if overwrite else {}

    def killed_at(step):
        shutil.rmtree(target.parent, ignore_errors=True)
        if overwrite:
            shutil.copytree(source, target)
        return run_until_killed(step, source, target, overwrite=overwrite, **OPTIONS)

    reports = []
    for step in seeded_steps(killed_at(None), 8, overwrite):
        killed_at(step)
        assert files(target) in ({}, old, new), step
        reports.append(smooth_store(source, target, overwrite=overwrite, **OPTIONS))
        assert files(target) == new, step
        assert list(target.parent.iterdir()) == [target], step
        assert reports[-1].clipped == calm.clipped, step
    assert {report.fits_resumed for report in reports} == {0, 1}
    assert any(report.chunks_resumed and report.chunks_written for report in reports)


def test_a_result_set_aside_by_a_killed_overwrite_comes_back(source, target):
    old = files(make_source(target.parent / ".out.zarr.sandwich/previous"))
    with pytest.raises(InputError, match="already exists"):
        smooth_store(source, target, **OPTIONS)
    assert files(target) == old


def test_a_file_is_never_partial(tmp_path):
    source, target = make_dataset(tmp_path / "set.zarr"), tmp_path / "results/out.nc"
    total = run_until_killed(None, source, target, knots=5)
    calm = xr.load_dataset(target)
    for step in seeded_steps(total, 4, 0):
        shutil.rmtree(target.parent)
        run_until_killed(step, source, target, knots=5)
        if target.exists():
            xr.testing.assert_identical(xr.load_dataset(target), calm)
        smooth_store(source, target, knots=5)
        xr.testing.assert_identical(xr.load_dataset(target), calm)
        assert set(files(target.parent)) == {"out.nc", ".out.nc.sandwich.json"}


@pytest.mark.parametrize(("zarr_format", "overwrite"), [(3, False), (2, True)])
def test_a_target_in_a_bucket_opens_only_when_whole(zarr_format, overwrite, bucket, tmp_path):
    source = make_dataset(tmp_path / "set.zarr", zarr_format)
    smooth_store(source, tmp_path / "calm.zarr", knots=5)
    new, old = files(tmp_path / "calm.zarr"), files(source) if overwrite else None
    options = {"knots": 5, "overwrite": overwrite, "storage_options": bucket.options}

    def killed_at(step):
        if overwrite:
            bucket.upload(source, f"{step}.zarr")
        return run_until_killed(step, source, bucket.url(f"{step}.zarr"), **options)

    def stored(step):
        prefix = f"{step}.zarr/"
        return {key.removeprefix(prefix): bucket.get(key) for key in bucket.listing(prefix)}

    reports = []
    for step in seeded_steps(killed_at(None), 5, zarr_format):
        killed_at(step)
        seen = {key: value for key, value in stored(step).items() if ".sandwich/" not in key}
        if _OPENERS & set(seen):
            # In format 2, two objects open a group, and one of them must come first.
            assert any(
                whole and seen | {".zgroup": b""} == whole | {".zgroup": b""}
                for whole in (old, new)
            ), step
        reports.append(smooth_store(source, bucket.url(f"{step}.zarr"), **options))
        assert stored(step) == new, step
    assert {report.fits_resumed for report in reports} >= {0, 2}  # killed in each pass
    assert any(report.chunks_resumed for report in reports)


@pytest.mark.parametrize("name", ["out.zarr", "out.zarr.zip"])
def test_all_is_on_the_disk_before_the_target_appears(name, source, tmp_path, monkeypatch):
    target, synced = tmp_path / name, {}
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.update({os.fstat(fd).st_ino: target.exists()})
    )
    smooth_store(source, target, lam=1)
    assert not any(synced[path.stat().st_ino] for path in (target, *target.rglob("*")))
    assert synced[tmp_path.stat().st_ino]
