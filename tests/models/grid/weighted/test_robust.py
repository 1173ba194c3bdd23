"""Outliers."""

import numpy as np
import pytest

import sandwich_dask as sd
from tests import dense
from tests.models.grid.weighted.cases import NOISE, rms, weights_of


@pytest.mark.parametrize("shape", [(70, 80), (18, 20, 22)])
def test_spikes_do_not_pull_a_robust_fit(shape, either_size):
    truth, clean, rng = dense.noisy(shape, 0), dense.noisy(shape), np.random.default_rng(2)
    spiked = np.where(rng.random(shape) < 0.01, truth + 50 * NOISE, clean)
    fit = sd.fit(spiked, robust=True)
    limit = 1.2 * rms(sd.smooth(clean) - truth)
    assert rms(fit.fitted() - truth) < limit < rms(sd.smooth(spiked) - truth)
    assert fit.sigma == pytest.approx(NOISE, rel=0.05)


def test_robust_survives_a_huge_value_among_slices_holes_and_weights():
    y = np.stack([dense.noisy((20, 24), seed=i) for i in range(4)])
    w = weights_of("weighted", (20, 24))
    expected = sd.smooth(y, (1, 2), weights=w, lam=20.0, robust=True)
    y[2, 2, 3] = 1e12
    found = sd.smooth(y, (1, 2), weights=w, lam=20.0, robust=True)
    np.testing.assert_allclose(found, expected, atol=0.3 * NOISE)


def test_robust_restores_a_flat_field():
    y = np.full((20, 24), 5.0)
    y[4, 5] = y[15, 9] = 1000
    np.testing.assert_allclose(sd.smooth(y, robust=True), 5, atol=1e-6)
