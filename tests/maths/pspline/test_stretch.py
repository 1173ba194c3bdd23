"""A stretch with its halo gives the whole axis's smoother."""

import numpy as np
import pytest

from sandwich_dask.maths.pspline import response
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.pspline.stretch import around, halo
from sandwich_dask.maths.selection import width
from tests import dense

N = 600
EVEN = np.arange(float(N))
UNEVEN = np.cumsum(np.random.default_rng(0).gamma(2, size=N) * np.linspace(1, 4, N))
AXES = {
    "every sample": lambda: Axis(EVEN, N - 1),
    "thinned": lambda: Axis(EVEN, 263),
    "falling": lambda: Axis(-0.1 * EVEN, 400),
    "uneven": lambda: Axis(UNEVEN, N - 1),
    "linear, first differences": lambda: Axis(EVEN, N - 1, 1, 1),
    "steps": lambda: Axis(EVEN, 300, 0, 1),
    "quintic, third differences": lambda: Axis(EVEN, 300, 5, 3),
    "cyclic": lambda: Axis(EVEN, N, period=N),
    "cyclic, falling, thinned": lambda: Axis(-EVEN, 277, period=N),
    "cyclic with both ends": lambda: Axis(EVEN, N - 1, period=N - 1),
    "smoothing spline": lambda: Axis(UNEVEN, N - 1, kind="smoothing-spline"),
}


def whole(axis, lam):
    """S from the spectrum, which the dense formulas of test_axis.py vouch for."""
    modes = axis.band.times(axis.spectrum.rotation)
    return modes * axis.spectrum.shrinkage(lam) @ modes.T


@pytest.mark.parametrize("lam", [1e-3, 0.4, 50])
@pytest.mark.parametrize("name", AXES)
def test_the_weights_of_a_stretch_are_rows_of_the_smoother(name, lam):
    axis = AXES[name]()
    expected, reach = whole(axis, lam), halo(axis, lam, 1e-5)
    assert reach < N / 2
    for start, stop in [(0, 40), (300, 340), (N - 40, N)]:
        near = around(axis, lam, start, stop, reach)
        band = near.weights(near.at(start, stop), np.arange(start, stop), reach)
        found = np.zeros((stop - start, N))
        np.add.at(found.T, np.arange(near.start, near.stop) % N, band.dense().T)
        assert np.abs(found - expected[start:stop]).max() < 3e-5
        np.testing.assert_allclose(found.sum(1), 1, atol=1e-9)


@pytest.mark.parametrize("name", AXES)
def test_a_long_axis_answers_as_the_spectrum_does(name, monkeypatch):
    monkeypatch.setattr(response, "_RUN", 100)
    long, short, lam = AXES[name](), AXES[name](), 0.4
    diagonal = np.diag(whole(short, lam))
    assert response.is_long(long, lam)
    assert not response.is_long(short, lam)
    np.testing.assert_allclose(response.leverage(long, lam), diagonal, atol=1e-7)
    assert response.edf(long, lam) == pytest.approx(diagonal.sum())
    assert width.fwhm(long, lam) == pytest.approx(width.fwhm(short, lam))


def test_an_axis_with_no_spectrum_reaches_a_width_and_an_edf():
    long, short = Axis(np.arange(20_001.0), 20_000), Axis(EVEN, N - 1)
    lam = width.lam_for_fwhm(long, 7.0)
    assert lam == pytest.approx(width.lam_for_fwhm(short, 7.0))
    interior = dense.smoother(EVEN[:200], 199, lam)[100, 100]
    assert response.edf(long, lam) == pytest.approx(20_001 * interior, rel=1e-3)
