"""One axis's smoother in diagonal form."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import Band, FloatArray

# Below this share of B'B + D'D, a direction is one that the data cannot see.
_UNSEEN = 1e-11
# Below this, an eigenvalue of the squared problem has lost too many digits.
_TINY = 1e-5


def shrinkage(eigenvalues: FloatArray, lam: ArrayLike) -> FloatArray:
    """``1 / (1 + lam s)``, of shape ``lam.shape + eigenvalues.shape``."""
    return np.asarray(1 / (1 + np.multiply.outer(lam, eigenvalues)))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """``S = A diag(shrinkage(lam)) A'``, where ``A = B @ rotation`` has orthonormal columns.

    The first column of ``A`` is the positive constant, so the first entry of a core holds the
    level of the data, and no other entry does.
    """

    rotation: FloatArray  # (coefficients, rank)
    eigenvalues: FloatArray  # (rank,), ascending; exactly zero on the penalty's null space
    unseen: FloatArray  # (coefficients, any): directions that no sample sees, each of penalty 1

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    def shrinkage(self, lam: ArrayLike) -> FloatArray:
        return shrinkage(self.eigenvalues, lam)

    def edf(self, lam: ArrayLike) -> FloatArray:
        """The trace of S, in the shape of ``lam``."""
        return np.asarray(self.shrinkage(lam).sum(axis=-1))

    def leverage(self, band: Band, lam: ArrayLike) -> FloatArray:
        """The diagonal of S at the rows of ``band``, of shape ``lam.shape + (rows,)``."""
        return self.diagonal(band, self.shrinkage(lam))

    def unseen_leverage(self, band: Band, lam: ArrayLike) -> FloatArray:
        """What ``leverage`` leaves out for a derivative's ``band``. With no penalty, nothing."""
        looseness = 1 / np.where(np.equal(lam, 0), np.inf, lam)
        return np.asarray(np.multiply.outer(looseness, np.square(band.times(self.unseen)).sum(1)))

    def diagonal(self, band: Band, factors: FloatArray) -> FloatArray:
        """The diagonal of ``A diag(factors) A'``, without forming A. Leading axes are kept."""
        total = np.zeros((*factors.shape[:-1], len(band)))
        size = len(self.rotation)
        for offset in range(band.width):
            inner = factors @ (self.rotation[: size - offset] * self.rotation[offset:]).T
            for j in range(band.width - offset):
                pair = band.values[:, j] * band.values[:, j + offset]
                total += (2 if offset else 1) * pair * inner[..., band.first + j]
        return total


def diagonalise(band: Band, root: Band, nullity: int, distinct: int) -> Spectrum:
    """The spectrum of the basis ``band`` under the penalty ``root' root``.

    ``nullity`` is the dimension of the penalty's null space, which must hold the constant.
    Coefficient ``j`` is the same as ``j % distinct``.
    """
    gram, penalty = _fold(band.gram(), distinct), _fold(root.gram(), distinct)
    # Balancing makes the thresholds independent of the units and of the samples per segment.
    balance = np.trace(gram) / np.trace(penalty) if penalty.any() else 1.0
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(gram + balance * penalty))
    except np.linalg.LinAlgError:
        raise InputError(
            "The coordinates fall in too few segments to determine the spline. "
            "Give more knots, a higher degree or a lower penalty_order."
        ) from None
    seen, vectors = np.linalg.eigh(whiten @ gram @ whiten.T)
    keep = np.flatnonzero(seen > _UNSEEN)[::-1][: len(band)]
    seen, unseen = seen[keep], whiten.T @ np.delete(vectors, keep, 1) * np.sqrt(balance)
    rotation = whiten.T @ (vectors[:, keep] / np.sqrt(seen))
    eigenvalues = (1 - seen) / seen / balance

    # Singular values of D V keep the digits that squaring D lost.
    tiny = int(np.sum(eigenvalues * balance < _TINY))
    if tiny > nullity:
        rough = root.times(rotation[np.arange(root.columns) % distinct, :tiny])
        _, singular, turn = np.linalg.svd(np.linalg.qr(rough, mode="r"))
        rotation[:, :tiny] = rotation[:, :tiny] @ turn[::-1].T
        eigenvalues[:tiny] = np.pad(singular**2, (0, tiny - len(singular)))[::-1]
    eigenvalues[:nullity] = 0
    _isolate_constant(rotation, gram, nullity)
    rows = np.arange(band.columns) % distinct
    return Spectrum(rotation[rows], eigenvalues, unseen[rows])


def _fold(matrix: FloatArray, size: int) -> FloatArray:
    """Add together the rows, and the columns, that are equal modulo ``size``."""
    if len(matrix) == size:
        return matrix
    turns = -(-len(matrix) // size)
    padded = np.pad(matrix, (0, turns * size - len(matrix)))
    return np.asarray(padded.reshape(turns, size, turns, size).sum(axis=(0, 2)))


def _isolate_constant(rotation: FloatArray, gram: FloatArray, nullity: int) -> None:
    """Make column 0 the constant, and the others orthogonal to it to the last digit."""
    constant = np.full(len(gram), 1 / np.sqrt(gram.sum()))
    mean = gram @ constant
    null = rotation[:, :nullity]
    rotation[:, :nullity] = null @ np.linalg.qr((mean @ null)[:, None], mode="complete")[0]
    rotation -= np.outer(constant, mean @ rotation)
    rotation[:, 0] = constant
