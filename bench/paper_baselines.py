"""The estimators that Xiao, Li and Ruppert (2013) compare the sandwich smoother with."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

LAMS = np.logspace(-5, 4, 20)  # the paper's grid, along each axis


class EilersMarx:
    """Tensor-product P-splines with a difference penalty on the coefficients along each axis.

    The basis is applied by the array arithmetic of GLAM. The penalty does not factor, so each
    choice of lam needs a factorisation of its own.
    """

    def __init__(self, coords: Sequence[np.ndarray], knots: Sequence[int]) -> None:
        self.bases = []
        for x, k in zip(coords, knots, strict=True):
            breaks = x[0] + np.ptp(x) / k * np.arange(-3, k + 4)
            self.bases.append(BSpline.design_matrix(x, breaks, 3, extrapolate=True).toarray())
        self.shape = tuple(b.shape[1] for b in self.bases)
        self.gram = _kron([b.T @ b for b in self.bases])
        self.penalties = []
        for axis, size in enumerate(self.shape):
            factors, steps = [np.eye(n) for n in self.shape], np.diff(np.eye(size), 2, axis=0)
            factors[axis] = steps.T @ steps
            self.penalties.append(_kron(factors))

    def system(self, lam: Sequence[float]) -> sparse.coo_array:
        return (self.gram + sum(v * p for v, p in zip(lam, self.penalties, strict=True))).tocoo()

    def fit(self, arrays: np.ndarray, lams: Sequence[Sequence[float]] | None = None) -> np.ndarray:
        """Smooth each of ``arrays``, (replicates, *grid), at the one of ``lams`` that GCV picks."""
        right = _glam([b.T for b in self.bases], arrays).reshape(len(arrays), -1)
        total, cells = np.sum(arrays.reshape(len(arrays), -1) ** 2, axis=1), arrays[0].size
        best, chosen = np.full(len(arrays), np.inf), np.zeros_like(right)
        upper = sparse.triu(self.gram, 1).tocoo()
        for lam in lams or itertools.product(LAMS, repeat=len(self.shape)):
            root = linalg.cholesky(self.system(lam).toarray(), check_finite=False)
            theta = linalg.cho_solve((root, False), right.T, check_finite=False).T
            inverse = linalg.lapack.dpotri(root)[0]
            edf = inverse.diagonal() @ self.gram.diagonal() + 2 * inverse[upper.coords] @ upper.data
            rss = total + np.sum(theta * (theta @ self.gram - 2 * right), axis=1)
            better = (gcv := rss / (cells - edf) ** 2) < best
            best[better], chosen[better] = gcv[better], theta[better]
        return _glam(self.bases, chosen.reshape(-1, *self.shape))

    def solve_banded(self, array: np.ndarray, lam: Sequence[float]) -> np.ndarray:
        """The fit at one lam, without the trace: less than any step of a search must do."""
        lower = sparse.tril(self.system(lam)).tocoo()
        offsets = lower.row - lower.col
        band = np.zeros((offsets.max() + 1, lower.shape[0]), order="F")
        band[offsets, lower.col] = lower.data
        right = _glam([b.T for b in self.bases], array[None]).ravel()
        theta = linalg.solveh_banded(band, right, overwrite_ab=True, lower=True)
        return _glam(self.bases, theta.reshape(1, *self.shape))[0]


class LocalLinear:
    """A plane under a product Epanechnikov kernel, fitted to a covariance less its diagonal.

    On a grid every weighted sum is a product of three matrices, so no loop over cells is needed.
    """

    def __init__(self, t: np.ndarray, bandwidth: float) -> None:
        self.gaps = (t - t[:, None]) / bandwidth
        self.kernel = np.maximum(1 - self.gaps**2, 0)
        self.off = 1 - np.eye(len(t))
        self.powers = [self.kernel * self.gaps**p for p in range(3)]

    @functools.cached_property
    def _intercepts(self) -> np.ndarray:
        """(3, J, J): the first row of the inverse of each cell's normal equations."""
        terms = [(0, 0), (1, 0), (0, 1)]
        left = [power @ self.off for power in self.powers]
        normal = [[left[a + c] @ self.powers[b + d].T for a, b in terms] for c, d in terms]
        return np.moveaxis(np.linalg.inv(np.moveaxis(normal, (0, 1), (2, 3)))[..., 0], -1, 0)

    def __call__(self, covariances: np.ndarray) -> np.ndarray:
        """Smooth (..., J, J) symmetric matrices."""
        flat, sloped, _ = self.powers
        half = (covariances * self.off) @ flat.T
        slope = self._intercepts[1] * (sloped @ half)
        return self._intercepts[0] * (flat @ half) + slope + np.swapaxes(slope, -1, -2)

    def cell_by_cell(self, covariance: np.ndarray) -> np.ndarray:
        """The same, by one weighted regression for each cell of a triangle."""
        out = np.empty_like(covariance)
        near = [np.flatnonzero(row) for row in self.kernel]
        for i, j in zip(*np.triu_indices(len(out)), strict=True):
            box = np.ix_(near[i], near[j])
            weights = (self.kernel[i, box[0]] * self.kernel[j, box[1]] * self.off[box]).ravel()
            design = np.reshape(
                np.broadcast_arrays(1.0, self.gaps[i, box[0]], self.gaps[j, box[1]]), (3, -1)
            )
            weighted = design * weights
            plane = np.linalg.solve(weighted @ design.T, weighted @ covariance[box].ravel())
            out[i, j] = out[j, i] = plane[0]
        return out


def cross_validated(smoothers: Sequence[LocalLinear], curves: np.ndarray) -> np.ndarray:
    """The smoothed sample covariance, by the smoother that best predicts a curve left out."""
    n, centred = len(curves), curves - curves.mean(axis=0)
    products = centred[:, :, None] * centred[:, None]

    def error(smoother: LocalLinear) -> float:
        each = smoother(products)
        return np.sum(((each.sum(axis=0) - each) / (n - 1) - products) ** 2 * smoother.off)

    return min(smoothers, key=error)(np.cov(curves.T))


def _kron(matrices: Sequence[np.ndarray]) -> sparse.csr_array:
    return functools.reduce(sparse.kron, map(sparse.csr_array, matrices)).tocsr()


def _glam(matrices: Sequence[np.ndarray], arrays: np.ndarray) -> np.ndarray:
    """A rotated H-transform for each axis but the first."""
    for matrix in matrices:
        arrays = np.tensordot(arrays, matrix, (1, 1))
    return arrays
