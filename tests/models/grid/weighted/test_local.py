"""Holes on the local path."""

import dask.array as da
import numpy as np
import pytest

import sandwich_dask as sd
from sandwich_dask.maths.weighted import local
from tests import dense
from tests.models.grid.weighted.cases import NOISE, Oracle, rms, weights_of


def test_only_boxes_that_are_partly_observed_are_solved(small_core, monkeypatch):
    solved, solve = [], local.solve_box
    monkeypatch.setattr(local, "solve_box", lambda *box: solved.append(1) or solve(*box))
    y, used = dense.noisy((128, 1024)), np.broadcast_to(np.arange(1024) < 400, (128, 1024))
    options = {"knots": (127, 1023), "lam": 0.5}
    found = sd.smooth(da.from_array(y, 128), mask=used, **options).compute()
    np.testing.assert_array_equal(np.isnan(found), ~used)
    assert len(solved) == 1  # of four
    alone = dense.smooth(
        y, {k: dense.smoother(np.arange(n), n, 0.5) for k, n in enumerate(y.shape)}
    )
    assert rms((found - alone)[:, :380]) < 0.01 * NOISE


def test_carried_slices_do_not_depend_on_their_chunks(small_core):
    y = np.stack([dense.noisy((100, 110), seed=i) * (1 + i) for i in range(4)])
    options = {"axis": (1, 2), "knots": (99, 109), "lam": 0.5}
    used = np.hypot(*np.ogrid[-50:50, -55:55]) < 40
    first, second = (
        sd.smooth(da.from_array(y, chunks), mask=used, **options).compute()
        for chunks in [(1, 100, 110), (3, 40, 40)]
    )
    np.testing.assert_allclose(first, second, atol=1e-9)


@pytest.mark.parametrize("marked", [False, True])
def test_many_carried_slices_with_holes_go_box_by_box(marked, small_core):
    y, used = dense.noisy((30, 20, 24)), weights_of("block", (20, 24)) > 0
    data, mask = (np.where(used, y, np.nan), None) if marked else (y, used)
    fit = sd.fit(data, (1, 2), mask=mask, lam=2.0)
    assert fit._solution.source is not None
    exact = Oracle(y[7], used, (19, 23), (2.0, 2.0)).fitted
    assert rms((fit.fitted()[7] - exact)[used]) < 0.03 * NOISE


def test_a_hole_that_the_survey_missed_costs_one_small_box(small_core, monkeypatch):
    solved, solve = [], local.solve_box
    monkeypatch.setattr(local, "solve_box", lambda *box: solved.append(box[0].size) or solve(*box))
    y = dense.noisy((2, 1500, 130))
    fit = sd.fit(y, (1, 2), lam=0.5, per=0, knots=(1499, 129))
    expected = fit.fitted()
    fit._solution.source.array[1, 700, 50] = np.inf
    found = fit.fitted()
    assert np.argwhere(np.isnan(found)).tolist() == [[1, 700, 50]]
    assert np.nanmax(np.abs(found - expected)) < NOISE
    assert len(solved) == 1
    assert solved[0] < y[0].size / 4


def test_a_long_thin_array_with_a_wide_smoother():
    x = np.arange(200_000)[:, None]
    truth = np.sin(x / 300) + np.arange(3) / 10
    y = np.random.default_rng(0).normal(truth, NOISE)
    y[5000:5100] = y[::7, 1] = np.nan
    fit = sd.fit(y, knots=(8200, 2), lam=(100.0, 1.0))
    assert fit._solution.source is not None
    assert np.nanstd(fit.fitted() - truth) < 0.1 * NOISE


@pytest.mark.parametrize("weight", [1e-4, 400])
def test_the_scale_of_the_weights_changes_neither_knots_nor_result(weight):
    truth = np.sin(np.arange(30_000) / 8)
    y = np.random.default_rng(0).normal(truth, NOISE)
    plain, scaled = (sd.fit(y, weights=np.full(len(y), w)) for w in (1.0, weight))
    assert scaled.knots[0] == pytest.approx(plain.knots[0], rel=0.03)
    assert scaled.edf == pytest.approx(plain.edf, rel=0.03)
    assert rms(scaled.fitted() - plain.fitted()) < 0.02 * NOISE
    np.testing.assert_allclose(scaled.standard_error(), plain.standard_error(), rtol=0.03)
