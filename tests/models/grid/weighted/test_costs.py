"""The reads and the memory of a weighted fit."""

import json
import sys

import dask.array as da
import numpy as np
import pytest

import sandwich_dask as sd
from bench import harness, missing
from sandwich_dask.errors import InputError
from sandwich_dask.models.grid.api import plan
from tests import dense
from tests.models.grid.weighted.cases import counted, weights_of


def test_reads(either_size):
    y, used = dense.noisy((20, 24)), weights_of("random", (20, 24)) > 0
    for values, mask in [(y, None), (y, used), (np.where(used, y, np.nan), None)]:
        data, reads = counted(values, (10, 12))
        sd.smooth(data, mask=mask, knots=8).compute()
        assert len(reads) == 4


def test_the_plan_counts_the_solver_and_refuses_too_many_slices():
    volume = da.zeros((1024,) * 3, chunks=128, dtype="f4")
    plain, masked = (plan(volume, mask=m).peak_memory(2, False) for m in (None, volume > 0))
    assert masked > plain + volume.size // 8
    with pytest.raises(InputError, match="33,554,432 slices"):
        plan(da.zeros((50, 2**25)), 0, robust=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs the peak memory of a child")
@pytest.mark.parametrize("amount", [(), ("--knots", 40, "--lam", 1)], ids=["on cells", "in chunks"])
def test_the_measured_peak_stays_within_the_projection(amount, tmp_path):
    shape, chunks, report = (128, 192, 256), (64,) * 3, tmp_path / "report.json"
    source = harness.write_volume(tmp_path / "in", shape, chunks)
    flags = "--mask", missing.write_brain(tmp_path / "mask", shape, chunks), "--report", report
    cost = harness.measure(harness.sandwich(source, tmp_path / "out", *amount, *flags))
    projected = json.loads(report.read_text())["plans"][""]["peak_memory"]
    assert 0.4 * projected < cost.peak <= projected
