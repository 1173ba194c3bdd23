"""The solver on cells, against dense solves and the exact criterion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandwich_dask as sd
from sandwich_dask.errors import ConvergenceWarning
from sandwich_dask.models.grid.weighted.cellwise import CellSolver
from tests import dense
from tests.models.grid.weighted.cases import NOISE, Oracle, as_if_large, rms, weights_of


@pytest.fixture(autouse=True)
def on_cells(monkeypatch):
    for module in ("engine.weighted.plan", "models.grid.weighted.reader"):
        monkeypatch.setattr(f"sandwich_dask.{module}.LEAST_CELLS", 0)
    calls, edf = [], CellSolver.edf
    monkeypatch.setattr(CellSolver, "edf", lambda *given: calls.append(1) or edf(*given))
    yield
    assert calls


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", ["random", "block", "weighted", "heavy"])
@pytest.mark.parametrize("knots", [(29, 33), (14, 20)])
def test_matches_the_dense_solve(knots, kind, dtype):
    y, w = (1000 + dense.noisy((30, 34))).astype(dtype), weights_of(kind, (30, 34))
    fit, exact = (
        sd.fit(y, weights=w, knots=knots, lam=(0.05, 2.0)),
        Oracle(y, w, knots, (0.05, 2.0)),
    )
    assert rms((fit.fitted() - exact.fitted)[w > 0]) < 0.002 * NOISE
    assert fit.rss == pytest.approx(exact.rss, rel=2e-3)
    assert abs(fit.edf - exact.edf) < 3 * np.sqrt(2 * exact.edf)


@pytest.mark.parametrize("kind", ["random", "block", "weighted"])
@pytest.mark.parametrize("knots", [(23, 27), (9, 11)])
def test_the_choice_is_near_the_exact_criterion_s(knots, kind):
    y, w = dense.noisy((24, 28)), weights_of(kind, (24, 28))
    lam = np.array(sd.fit(y, weights=w, knots=knots).lam)
    scores = [Oracle(y, w, knots, lam * factor).score() for factor in (1, 0.2, 0.5, 2, 5)]
    assert scores[0] < min(scores) + 0.01


def test_slices_along_per_and_empty_ones():
    y = np.stack([dense.noisy((2, 20, 24), sd, seed=i) for i, sd in enumerate([0.1, 1.0, 1.0])], 1)
    y[:, 2] = y[1, 0] = np.nan
    used = weights_of("block", (20, 24)) > 0
    fit = sd.fit(y, (2, 3), mask=used, per=1, fill=True)
    assert np.array_equal(np.isnan(fit.fitted()).any((2, 3)), [[0, 0, 1], [1, 0, 1]])
    exact = Oracle(y[0, 1], used, (19, 23), np.array(fit.lam)[:, 1]).fitted
    assert_allclose(fit.fitted()[0, 1], exact, atol=0.01)
    assert_allclose(fit.sigma, [0.1, 1.0, np.nan], rtol=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"period": (None, 28)},
        {"basis": "smoothing-spline", "coords": [np.arange(24) ** 1.5, None]},
        {"degree": 1, "penalty_order": 1},
    ],
)
def test_the_fit_is_the_fixed_point_of_imputation(options):
    y, used = dense.noisy((24, 28)), weights_of("block", (24, 28)) > 0
    filled = sd.smooth(y, mask=used, fill=True, lam=2.0, **options)
    assert_allclose(sd.smooth(np.where(used, y, filled), lam=2.0, **options), filled, atol=1e-4)


def test_spikes_and_a_constant():
    truth, y = dense.noisy((70, 80), 0), dense.noisy((70, 80))
    y[::9, ::11] += 1e6
    assert rms(sd.smooth(y, robust=True) - truth) < 0.25 * NOISE
    ball = np.hypot(*np.ogrid[-9:9, -9:9]) < 7
    assert_allclose(sd.smooth(100 * ball.astype("u1"), mask=ball, fill=True), 100)


def test_warns_when_it_stops_short():
    y, w = dense.noisy((60, 70)), weights_of("weighted", (60, 70))
    with as_if_large(small_cells=2**20, solver_steps=1), pytest.warns(ConvergenceWarning):
        sd.fit(y, weights=w, lam=0.01)
