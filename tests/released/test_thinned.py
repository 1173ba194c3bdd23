"""Release 0.1.0 thinned the knots of a long axis, and so flattened this fast wave."""

import shutil
from pathlib import Path

import dask
import numpy as np
import pytest

import sandwich_dask as sd
from sandwich_dask.jobs.resume.inventory import Inventory
from tests.jobs.volumes import SMALL_TASKS, files, read

WAVE = 40 * np.sin(2 * np.pi * np.arange(12_000) / 9) + np.arange(12_000) / 300


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "sandwich_dask.jobs.resume.steady.take_inventory",
        lambda *_: Inventory("stored", frozenset(), ()),
    )
    with dask.config.set(SMALL_TASKS):
        yield shutil.copytree(
            Path(__file__).parent / "data" / "thinned-version-1", tmp_path / "job"
        )


def test_its_result_stays_finished_and_overwriting_keeps_the_detail(stored):
    paths = stored / "in.zarr", stored / "finished.zarr"
    before = files(paths[1])
    with pytest.warns(sd.KnotsWarning, match="--overwrite"):
        assert sd.smooth_store(*paths, dtype="int8").status == "unchanged"
    assert files(paths[1]) == before
    assert np.std(read(paths[1]) - WAVE) > 25
    sd.smooth_store(*paths, dtype="int8", overwrite=True)
    assert np.std(read(paths[1]) - WAVE) < 6
    assert sd.smooth_store(*paths, dtype="int8").warnings == ()


def test_a_job_that_it_left_half_done_resumes(stored):
    with pytest.warns(sd.KnotsWarning, match="--overwrite"):
        report = sd.smooth_store(stored / "in.zarr", stored / "stopped.zarr", dtype="int8")
    assert report.fits_resumed == 1
    assert report.chunks_resumed > 0
    np.testing.assert_array_equal(read(stored / "stopped.zarr"), read(stored / "finished.zarr"))
