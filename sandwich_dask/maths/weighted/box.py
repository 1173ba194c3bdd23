"""``(B'WB + P) theta = B'Wy`` on one box of cells, with free ends."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.transform import BandProduct
from sandwich_dask.maths.pspline.axis import MOST_KNOTS
from sandwich_dask.maths.pspline.spectrum import diagonalise
from sandwich_dask.maths.weighted.completion import Completion
from sandwich_dask.maths.weighted.modes import Modes

_MOST_STEPS = 200
# Across a long gap the equations are singular to rounding. This draws it towards the mean.
_RIDGE = 1e-14


@dataclass(frozen=True, eq=False)
class BoxAxis:
    """Axes with the same B and D are equal, so that boxes can share a spectrum."""

    band: Band  # B, at the box's samples
    root: Band  # D, on the same columns
    lam: float

    def __hash__(self) -> int:
        return hash(self.band.first.tobytes())

    def __eq__(self, other: Any) -> bool:
        return all(
            np.array_equal(a.first, b.first)
            and (a.columns, a.width) == (b.columns, b.width)
            and np.allclose(a.values, b.values, rtol=1e-9, atol=0)
            for a, b in ((self.band, other.band), (self.root, other.root))
        )


class BoxSolution(NamedTuple):
    coefficients: AnyArray  # NaN in a carried slice that has no cells
    error: float  # an estimate of the weighted RMS error on the observed cells
    steps: int


def solve_box(
    values: AnyArray, weights: AnyArray, axes: Mapping[int, BoxAxis], tolerance: float
) -> BoxSolution:
    """The coefficients, to an ``error`` of ``tolerance``; float32 for float32 ``values``.

    ``weights`` are booleans or floats of the same shape, and where they are zero the values do
    not matter. Axes that are not in ``axes`` are carried along. One axis may be of any length.
    With more, each takes a spectrum, so it should have no more than about a thousand samples.
    """
    dtype, used = np.dtype("f4" if values.dtype == "f4" else "f8"), weights.astype(bool, copy=False)
    counts = used.sum(tuple(axes), np.int32, keepdims=True)
    if not (cells := int(counts.sum())):
        shape = [axes[k].band.columns if k in axes else n for k, n in enumerate(values.shape)]
        return BoxSolution(np.full(shape, np.nan, dtype), 0.0, 0)
    values = cleared(values.astype(dtype, copy=False), used)
    level = (values.sum(tuple(axes), float, keepdims=True) / np.maximum(counts, 1)).astype(dtype)
    values -= level * used
    if len(axes) == 1:
        [(k, axis)] = axes.items()
        found = BoxSolution(_along_lines(values, weights, k, axis), 0.0, 0)
    else:
        solver = Completion(
            values, weights, {k: modes_of(a) for k, a in axes.items()}, dtype == "f4"
        )
        solver.move({k: axis.lam for k, axis in axes.items()})
        solver.settle(lambda _: cells * tolerance**2, _MOST_STEPS)
        found = BoxSolution(solver.coefficients(), math.sqrt(solver.error / cells), solver.steps)
    coefficients = found.coefficients.astype(dtype, copy=False)
    coefficients += np.where(counts, level, np.nan)
    return found._replace(coefficients=coefficients)


def cleared(values: AnyArray, used: AnyArray) -> AnyArray:
    """Zero where not ``used``. Multiplying the bits clears NaN too, and beats ``np.where``."""
    return np.asarray((values.view(f"u{values.itemsize}") * used).view(values.dtype))


@functools.lru_cache(12)
def modes_of(axis: BoxAxis) -> Modes:
    if axis.band.columns > MOST_KNOTS:
        raise InputError(
            f"With missing cells, so wide a smoother needs {axis.band.columns:,} knots at a time "
            f"along one axis, and the limit is {MOST_KNOTS:,}. Leave out knots, or give fewer."
        )
    # Differences have one row for each place, and the curvature's quadrature has two.
    nullity = axis.root.width - 1 if np.diff(axis.root.first).all() else 2
    return Modes.of(axis.band, diagonalise(axis.band, axis.root, nullity, axis.band.columns))


def line_factor(weights: AnyArray, axis: BoxAxis) -> FloatArray:
    """The Cholesky factor of ``B'WB + lam D'D`` for each of (lines, samples), end to end."""
    from scipy.linalg import cholesky_banded

    matrix = np.zeros((max(axis.band.width, axis.root.width), len(weights), axis.band.columns))
    for band, scale in ((axis.band, weights), (axis.root, np.full((1, len(axis.root)), axis.lam))):
        for offset in range(band.width if len(band) else 0):
            pairs = band.values[:, : band.width - offset] * band.values[:, offset:]
            matrix[offset] += BandProduct(Band(band.first, pairs, band.columns), transpose=True)(
                scale, 1
            )
    matrix[0] += _RIDGE * (matrix[0] + 1e-3 * matrix[0].max())
    return np.asarray(cholesky_banded(matrix.reshape(len(matrix), -1), True, True, False))


def _along_lines(values: AnyArray, weights: AnyArray, k: int, axis: BoxAxis) -> FloatArray:
    from scipy.linalg import cho_solve_banded

    moved = np.moveaxis(values, k, -1)
    lines = np.moveaxis(weights, k, -1).reshape(-1, len(axis.band)).astype(float)
    right = BandProduct(axis.band, transpose=True)(lines * moved.reshape(lines.shape), 1)
    solved = cho_solve_banded((line_factor(lines, axis), True), right.ravel(), check_finite=False)
    return np.ascontiguousarray(np.moveaxis(solved.reshape(*moved.shape[:-1], -1), -1, k))
