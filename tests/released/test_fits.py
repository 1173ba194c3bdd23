"""Fits that a release saved must open in every later one."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandwich_dask as sd
from tests import dense

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize("name", ["complete", "holes"])
def test_version_1(name):
    """Each is ``dense.noisy((8, 9))`` at lam (1, 2); the second lacks the cell (3, 4)."""
    y, fit = dense.noisy((8, 9)), sd.load_fit(DATA / f"fit-version-1-{name}.zarr")
    s = dense.kron([dense.smoother(np.arange(8), 7, 1), dense.smoother(np.arange(9), 8, 2)])
    used = np.ones(y.shape)
    used[3, 4] = name == "complete"
    system = np.diag(used.ravel() - 1) + np.linalg.inv(s)
    expected = np.linalg.solve(system, (used * y).ravel()).reshape(y.shape)

    assert fit.lam == {"time": 1, "x": 2}
    fitted = fit.fitted()
    assert_allclose(fitted, np.where(used, expected, np.nan), atol=1e-4)
    assert (fitted.name, fitted.attrs) == ("tas", {"units": "K"})
    assert fitted.time[2] == np.datetime64("2026-01-03")
    assert_allclose(fit.predict({"time": [np.datetime64("2026-01-04")]})[0], expected[3], atol=1e-4)
