import re
import shutil
import types

import dask
import numpy as np
import pytest
import zarr

from bench import harness
from sandwich_dask.errors import InputError
from sandwich_dask.jobs.api import smooth_store
from tests.jobs.volumes import FIXED, assert_smoothed, interrupt, make_source, volume


@pytest.mark.parametrize(
    ("shape", "chunks", "named"),
    [
        ((57870,) * 3, (256,) * 3, "limit is .* cells"),
        ((10**4, 10**4), (1, 1), "in 100,000,000 chunks"),
        ((2 * 10**9,), (10**6,), "So long an axis"),
        ((10**4,) * 3, (10**4,) * 3, "this machine has"),
        ((2**14,) * 3, (256,) * 3, "of space"),
    ],
)
def test_an_absurd_source_is_refused(shape, chunks, named, tmp_path, target):
    zarr.create_array(tmp_path / "in.zarr", shape=shape, chunks=chunks, dtype="f4")
    with pytest.raises(InputError, match=named):
        smooth_store(tmp_path / "in.zarr", target)
    assert not list(target.parent.glob("*"))


def test_the_space_that_is_needed_leaves_out_an_earlier_attempt(source, target, monkeypatch):
    disk = types.SimpleNamespace(free=volume().nbytes // 2)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    with pytest.raises(InputError, match=r"needs about 19\.\d+ kiB of space"):
        smooth_store(source, target, **FIXED)
    with dask.config.set({"sandwich.check-space": False}):
        interrupt(source, target, done=20, **FIXED)
    assert smooth_store(source, target, **FIXED).chunks_resumed
    assert_smoothed(target)


def least_limit(source, target, limit=2, **options):
    with pytest.raises(InputError, match="memory") as caught:
        smooth_store(source, target, memory_limit=limit, **options)
    return int(re.search(r"limit of (\d+)MB", str(caught.value))[1]) * 10**6, str(caught.value)


def test_missing_cells_that_would_pass_the_limit_are_refused(tmp_path, target):
    values = np.random.default_rng(0).normal(size=(64, 64, 64))
    complete = make_source(tmp_path / "complete.zarr", values, chunks=(64, 64, 64))
    values[::7, ::5] = np.nan
    holed = make_source(tmp_path / "holed.zarr", values, chunks=(64, 64, 64))
    limit, _ = least_limit(complete, target, **FIXED)
    more, message = least_limit(holed, target, limit, **FIXED)
    assert "missing cells" in message
    smooth_store(complete, target, memory_limit=limit, **FIXED)
    smooth_store(holed, target, memory_limit=more, overwrite=True, **FIXED)


def test_a_long_series_keeps_to_the_least_limit_that_is_accepted(tmp_path, target):
    series = np.random.default_rng(0).standard_normal(2 * 10**6, "f4")
    source = make_source(tmp_path / "in.zarr", series, chunks=(10**5,))
    with dask.config.set({"sandwich.task-cells": 2**20}):
        limit, _ = least_limit(source, target, knots=20)
    command = harness.sandwich(source, target, "--knots", "20", "--memory-limit", str(limit))
    assert 0.4 * limit < harness.measure(command).peak <= limit
