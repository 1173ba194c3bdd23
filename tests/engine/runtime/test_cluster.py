import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose

import sandwich_dask as sd
from sandwich_dask.models.grid.api import plan
from tests import dense
from tests.clusters import two_workers

LIMIT = 320e6


@pytest.mark.parametrize("gather", [0, 2**18])
def test_a_cluster_gives_the_answers_of_numpy(client, tiny_tasks, gather, tmp_path):
    y = dense.noisy((2, 18, 20))
    expected = sd.fit(y, per=0)
    with dask.config.set({"sandwich.gather-cells": gather}):
        fit = sd.fit(da.from_array(y, (1, 7, 9)), per=0)
        fit.save(tmp_path / "fit")
    for ask in (
        sd.Fit.fitted,
        sd.Fit.standard_error,
        lambda f: f.derivative((1, 1)),
        lambda f: f.predict({1: [0.5, 3.25]}),
    ):
        assert_allclose(ask(fit), ask(expected), atol=1e-7)
    assert_allclose(sd.load_fit(tmp_path / "fit").fitted(), expected.fitted(), atol=1e-7)


@pytest.fixture(scope="module")
def small_workers():
    # Dask's usual share for data, 60%, leaves no room for an interpreter of half this limit.
    with dask.config.set({"distributed.worker.memory.target": 0.2}):
        cluster = two_workers(memory_limit=LIMIT, silence_logs="ERROR")
    with cluster:
        yield cluster


def spilled(client):
    def written(dask_worker):
        return dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)

    return sum(client.run(written).values())


def noise(side):
    """Uniform, of variance 1/12."""
    return da.random.default_rng(0).random((side,) * 3, chunks=100, dtype="f4")


def test_a_core_larger_than_the_workers_stays_in_blocks(small_workers, monkeypatch):
    monkeypatch.setattr("sandwich_dask.models.grid.problem.Problem.may_be_local", False)
    y, knots = noise(440), 439
    assert plan(y, knots=knots).core_bytes > 2 * LIMIT
    with Client(small_workers) as client, dask.config.set({"sandwich.block-cells": 2**19}):
        workers = set(client.nthreads())
        fit = sd.fit(y, knots=knots, lam=0.5)
        corner = fit.fitted()[:50, :50, :50].compute()
        assert set(client.nthreads()) == workers
        assert spilled(client) > LIMIT
    # Cells 50 away have no weight left, so a corner can be checked alone.
    assert_allclose(
        corner, sd.smooth(y[:100, :100, :100].compute(), lam=0.5)[:50, :50, :50], atol=1e-5
    )
    assert_allclose(12 * fit.rss / y.size, 1 - _kept(0.5), rtol=1e-3)


def _kept(lam):
    """The share of white noise's squares that is not left in the residuals."""
    s = dense.smoother(np.arange(440), 439, lam)
    return 2 * (np.trace(s) / 440) ** 3 - (np.sum(s * s) / 440) ** 3


def test_residuals_of_a_volume_far_larger_than_the_workers_spill_no_input(small_workers):
    y = xr.DataArray(noise(700), dims=tuple("zyx"))
    assert y.nbytes > 4 * LIMIT

    with Client(small_workers) as client:
        before = spilled(client)
        residual = float((y - y.sandwich.smooth(knots=30, lam=1)).std())
        assert spilled(client) - before < 0.01 * y.nbytes
    assert_allclose(residual, 12**-0.5, rtol=1e-3)
