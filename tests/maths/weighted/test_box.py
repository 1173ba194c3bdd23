"""The solver of one box, against dense solves on SciPy's B-splines."""

import numpy as np
import pytest

from sandwich_dask.maths.linalg.transform import BandProduct
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.pspline.penalty import differences
from sandwich_dask.maths.weighted.box import BoxAxis, solve_box
from tests import dense
from tests.models.grid.weighted.cases import NOISE, Oracle, rms, weights_of


def box_axis(n, knots, lam):
    axis = Axis(np.arange(float(n)), knots)
    return BoxAxis(axis.band, differences(axis.basis, 2), lam)


def solved(y, w, axes, tolerance=0.003 * NOISE):
    found = solve_box(np.where(w > 0, y, np.nan), w, axes, tolerance)
    fitted = found.coefficients
    for k, axis in axes.items():
        fitted = BandProduct(axis.band)(fitted, k)
    return fitted, found


@pytest.mark.parametrize("kind", ["random", "sparse", "block", "weighted", "heavy", "light"])
@pytest.mark.parametrize(
    ("shape", "knots", "lam", "dtype"),
    [
        ((150,), (149,), (3.0,), "f4"),
        ((30, 34), (29, 33), (0.05, 2.0), "f4"),
        ((40, 50), (9, 20), (20.0, 1e-3), "f8"),
        ((9, 10, 12), (8, 6, 7), (0.3, 0.1, 1.0), "f4"),
    ],
)
def test_matches_the_dense_solve(shape, knots, lam, dtype, kind):
    y = (100 + dense.noisy(shape)).astype(dtype)
    w = weights_of("weighted", shape) / 3 if kind == "light" else weights_of(kind, shape)
    w = w > 0 if kind in ("random", "sparse", "block") else w
    axes = dict(enumerate(map(box_axis, shape, knots, lam)))
    fitted, found = solved(y, w, axes)
    assert found.coefficients.dtype == dtype
    assert rms((fitted - Oracle(y, w, knots, lam).fitted)[w > 0]) < 0.01 * NOISE


@pytest.mark.parametrize("smoothed", [(0,), (0, 2)])
def test_carried_slices_with_no_cells_or_few(smoothed):
    y, w = dense.noisy((20, 4, 24)), np.zeros((20, 4, 24), bool)
    w[:, 0], w[3, 1, 4], w[5, 2] = weights_of("random", (20, 24)), True, True
    axes = {k: box_axis(y.shape[k], 12, 1.0) for k in smoothed}
    fitted, _ = solved(y, w, axes, 1e-6)
    empty = np.broadcast_to(~w.any(smoothed, keepdims=True), y.shape)
    np.testing.assert_array_equal(np.isnan(fitted), empty)
    assert np.nanmax(np.abs(fitted)) < 10
    assert fitted[3, 1, 4] == pytest.approx(y[3, 1, 4])
    at = np.s_[:, 0] if len(smoothed) == 2 else np.s_[:, 0, 7]
    exact = Oracle(y[at], w[at], [12] * len(smoothed), [1.0] * len(smoothed))
    np.testing.assert_allclose(fitted[at], exact.fitted, atol=1e-4)
    assert np.isnan(solved(y, w & False, axes)[0]).all()


def test_a_gap_too_long_for_plain_cholesky():
    y, w = dense.noisy((300_000,)), np.ones(300_000, bool)
    w[200:-200] = False
    fitted, _ = solved(y, w, {0: box_axis(len(y), len(y) - 1, 1.0)})
    alone = dense.smoother(np.arange(200), 199, 1.0) @ y[:200]
    np.testing.assert_allclose(fitted[:200], alone, atol=0.01 * NOISE)


def test_a_large_hole_takes_few_steps_in_float32():
    y, w = dense.noisy((60, 64, 68)), np.sum((np.indices((60, 64, 68)) - 15.0) ** 2, 0) < 32**2
    axes = {k: box_axis(n, n - 1, 0.3) for k, n in enumerate(y.shape)}
    (fitted, found), (exact, _) = solved(y.astype("f4"), w, axes), solved(y, w, axes, 1e-6)
    assert rms((fitted - exact)[w]) < 0.005 * NOISE
    assert found.steps < 15
