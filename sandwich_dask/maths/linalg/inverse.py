"""The band of the inverse of banded, positive definite matrices, by Takahashi's recurrence."""

from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import Band, FloatArray

# With fewer matrices, a step of NumPy across them costs more than LAPACK's pass along each.
_MANY = 64
_RIDGE = 1 + 1e-14  # across a long gap the equations are singular to rounding


def pairs(band: Band, width: int, mirrored: bool = False) -> Any:
    """Sparse: each row's outer product with itself, as a flattened (columns, width) band.

    Its transpose takes weights to ``B'WB``. If ``mirrored``, it takes Z to ``diag(B Z B')``.
    """
    values = np.zeros((len(band), band.width, width))
    for offset in range(band.width):
        products = band.values[:, : band.width - offset] * band.values[:, offset:]
        values[:, : band.width - offset, offset] = products * (2 if offset and mirrored else 1)
    flat = Band(band.first * width, values.reshape(-1, band.width * width), band.columns * width)
    matrix = flat.sparse()
    matrix.eliminate_zeros()
    return matrix


def inverse_band(matrices: FloatArray) -> FloatArray:
    """Both are (size, width, count), with entry ``i, i + j`` at ``i, j``; zero past the end."""
    size, width, count = matrices.shape
    if count < _MANY:
        return _end_to_end(matrices)
    work = np.concatenate([matrices, np.zeros((width, width, count))])
    work[:, 0] *= _RIDGE
    for i in range(size):
        row = work[i]
        np.reciprocal(row[0], out=row[0])
        shares = row[1:] * -row[0]
        for j in range(1, width):
            work[i + j, : width - j] += shares[j - 1] * row[j:]
        row[1:] = shares
    steps = np.arange(1, width)
    later, lag = np.minimum.outer(steps, steps), np.abs(steps[:, None] - steps)
    for i in range(size - 1, -1, -1):
        row = work[i]
        found = np.einsum("jkn,kn->jn", work[i:][later, lag], row[1:])
        row[0] += np.einsum("kn,kn->n", found, row[1:])
        row[1:] = found
    return work[:size]


def _end_to_end(matrices: FloatArray) -> FloatArray:
    """The recurrence is itself a triangular, banded system in the entries of the inverse."""
    from scipy.linalg import blas, cholesky_banded

    size, width, count = matrices.shape
    joined = matrices.transpose(2, 0, 1).copy().reshape(-1, width)
    joined[:, 0] *= _RIDGE
    factor = cholesky_banded(joined.T, lower=True, check_finite=False)
    shares, reach = factor / factor[0], (width - 1) ** 2
    system, right = np.zeros((*joined.shape, reach + 1)), np.zeros(joined.shape)
    for j in range(width):
        for k in range(1, width):
            system[:, j, width * min(j, k) + abs(j - k) - j] = shares[k]
    right[:, 0] = factor[0] ** -2
    found = blas.dtbsv(reach, system.reshape(-1, reach + 1).T, right.ravel(), 1, 0, 1, 1, 1)
    return np.asarray(found.reshape(count, size, width).transpose(1, 2, 0))
