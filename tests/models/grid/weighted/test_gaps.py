"""Far from any data the filled surface levels off, and near it nothing changes."""

from contextlib import nullcontext

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandwich_dask as sd
from tests import dense
from tests.models.grid.weighted.cases import Oracle, as_if_large


def gappy_series():
    x = np.arange(1000)
    y = np.random.default_rng(0).normal(0.5 + 0.25 * np.sin(x / 9), 0.03)
    y[:115] = y[200:210] = y[395:680] = y[850:] = np.nan
    return y


def within_a_quarter(filled, y):
    low, high = np.nanmin(y), np.nanmax(y)
    return low - (high - low) / 4 <= filled.min() and filled.max() <= high + (high - low) / 4


def test_a_series_levels_off_in_long_gaps_alone():
    y = gappy_series()
    fit = sd.fit(y, fill=True)
    filled, exact = fit.fitted(), Oracle(y, np.isfinite(y), fit.knots, fit.lam).fitted
    assert within_a_quarter(filled, y)
    assert not within_a_quarter(exact, y)
    kept = np.isfinite(y) | (np.abs(np.arange(1000) - 205) < 10)
    assert_allclose(filled[kept], exact[kept], atol=1e-4)
    assert max(np.ptp(filled[:50]), np.ptp(filled[-50:])) < 0.01
    assert np.abs(np.diff(filled[470:610], 2)).max() < 1e-4
    assert_allclose(sd.fit(y).predict([None]), filled, atol=1e-3)


@pytest.mark.parametrize("lam", [None, 1.0])
def test_a_trend_is_carried_across_a_gap(lam):
    line = np.linspace(0, 10, 500)
    y = np.random.default_rng(0).normal(line, 0.1)
    y[100:380] = np.nan
    assert_allclose(sd.smooth(y, fill=True, lam=lam), line, atol=0.5 if lam else 0.15)


@pytest.mark.parametrize("size", ["small", "large", "huge"])
@pytest.mark.parametrize("period", [None, (None, 140)])
def test_each_slice_of_a_field_keeps_to_its_own_range(size, period):
    y = np.stack([dense.noisy((30, 34), 0.05), 100 + 5 * dense.noisy((30, 34), 0.05)])
    y = np.pad(y, ((0, 0), (10, 80), (0, 106)), constant_values=np.nan)
    options = {"axis": (1, 2), "fill": True, "lam": 0.1, "knots": 50, "period": period}
    settings = {"small_cells": 2**20} if size == "small" else {}
    with as_if_large(**settings, gather_cells=0 if size == "huge" else 2**18, block_cells=3000):
        fit = sd.fit(da.from_array(y, (1, 60, 70)), **options)
        filled = fit.fitted().compute()
        ends = fit.predict([None, [0, 140 - 1e-6]], extrapolate=True).compute()
    assert all(map(within_a_quarter, filled, y))
    assert np.abs(np.diff(filled[0, -20:], axis=0)).max() < 0.02
    if period:
        assert_allclose(ends[..., 0], ends[..., 1], atol=1e-4)


@pytest.mark.parametrize(("period", "lazy"), [(None, False), ((None, 140), True)])
def test_a_slice_too_large_to_level_is_bounded_in_blocks(period, lazy, monkeypatch):
    monkeypatch.setattr("sandwich_dask.models.grid.weighted.gaps._MOST_COEFFICIENTS", 0)
    monkeypatch.setattr("sandwich_dask.models.grid.weighted.gaps._BLOCK_BYTES", 4000)
    y = np.pad(dense.noisy((30, 34), 0.05), ((10, 80), (0, 106)), constant_values=np.nan)
    options = {"lam": 0.1, "knots": 40, "period": period}
    with as_if_large(gather_cells=0, block_cells=3000) if lazy else nullcontext():
        fit = sd.fit(da.from_array(y, (120, 70)) if lazy else y, fill=True, **options)
        filled = np.asarray(fit.fitted())
        ends = np.asarray(fit.predict([None, [0, 140 - 1e-6]], extrapolate=True))
    assert within_a_quarter(filled, y)
    assert_allclose(filled[np.isfinite(y)], sd.smooth(y, **options)[np.isfinite(y)], atol=2e-3)
    if period:
        assert_allclose(ends[..., 0], ends[..., 1], atol=1e-4)


def test_a_series_on_the_local_path():
    y = np.tile(gappy_series(), 30)
    y[10_000:20_000] = y[27_000:] = np.nan
    fit = sd.fit(y, fill=True)
    assert fit._solution.source is not None
    assert within_a_quarter(fit.fitted(), y)


@pytest.mark.parametrize("weight", [1, 1e-3])
def test_filling_on_the_local_path_leaves_the_observed_cells_alone(weight):
    y = np.tile(gappy_series(), 30)
    options = {"weights": np.full(len(y), weight), "knots": len(y) - 1, "lam": 30 * weight}
    filled, plain = (sd.smooth(y, fill=fill, **options) for fill in (True, False))
    assert_allclose(filled[np.isfinite(y)], plain[np.isfinite(y)], atol=1e-6)
    assert within_a_quarter(filled, y)
