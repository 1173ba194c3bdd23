"""Smoothing a sample covariance C from its core ``A'CA``, without C itself."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sandwich_dask.maths.linalg.band import Band, FloatArray
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.pspline.spectrum import shrinkage
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.selection.lam import log_lam_range, select
from sandwich_dask.maths.selection.search import lattice_minima, minimise
from sandwich_dask.maths.selection.squared_core import SquaredCore


def lam_for_curves(axis: Axis, squares: FloatArray, outside: float, curves: int) -> float:
    """GCV's ``lam`` for curves with this mean squared core, and this much outside the basis."""
    spectra = (axis.spectrum.eigenvalues,)
    # The level is never shrunk, and left in it could cancel RSS away.
    varying = np.concatenate([[0.0], squares[1:]])
    core = SquaredCore(
        curves * varying, spectra, spectra, curves * outside, curves * len(axis), curves
    )
    return float(select(core, Criterion())[0])


def noise_variance(axis: Axis, squares: FloatArray, outside: float, lam: float) -> float:
    """The curves' RSS at ``lam``, over what it would be for white noise of variance 1."""
    spectrum = axis.spectrum
    removed = (lam * spectrum.eigenvalues * spectrum.shrinkage(lam)) ** 2
    return float((outside + squares @ removed) / (len(axis) - spectrum.rank + removed.sum()))


def lam_for_covariance(axis: Axis, core: FloatArray, noise: float, curves: int) -> float:
    """Minimise an unbiased estimate of the squared error that the noise and the smoothing cause.

    The target is the sample covariance of the same curves without their noise. GCV on C would
    take its errors for independent, but each is smooth along one side, so GCV barely smooths.
    In the core they are uncorrelated, with variances that follow from the diagonal.
    """
    eigenvalues = axis.spectrum.eigenvalues
    squares = (core - noise * np.eye(len(core))) ** 2
    signal = np.diag(core) - noise
    variances = noise * (signal[:, None] + signal + noise) * (1 + np.eye(len(core))) / curves

    def risk(points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """``sum(squares * (1 - ww')**2 + 2 * variances * ww')``, less a constant."""
        w = shrinkage(eigenvalues, np.exp(points[:, 0]))
        # In terms of u = 1 - w, 1 - ww' is u + wu', and no large terms cancel.
        u = np.exp(points) * eigenvalues * w
        uu, uw, ww = u * u, u * w, w * w
        bend = uw * (w - u)
        one = np.array([np.ones_like(w), 0 * w, 0 * w])
        lost, kept = np.array([u, uw, bend]), np.array([w, -uw, -bend])
        lost_2 = np.array([uu, 2 * u * uw, 2 * (uw**2 + u * bend)])
        kept_2 = np.array([ww, -2 * w * uw, 2 * (uw**2 - w * bend)])
        total = (
            _form(lost_2, squares, one + kept_2)
            + 2 * _form(lost - lost_2, squares, lost)
            - 2 * _form(lost, variances, one + kept)
        ) / scale
        return total[0], total[1][:, None], total[2][:, None, None]

    scale = float(np.abs(variances).sum() + 1e-20 * squares.sum()) or 1.0
    low, high = log_lam_range(eigenvalues)
    trial = np.linspace(low, high, 40)
    starts = lattice_minima(risk(trial[:, None])[0], [trial])
    return float(np.exp(minimise(risk, starts, np.array([low]), np.array([high]))[0]))


def _form(left: FloatArray, matrix: FloatArray, right: FloatArray) -> FloatArray:
    """``left' matrix right``. All three results and vectors are a value and two derivatives."""
    pairs = np.einsum("imk,jmk->ijm", left @ matrix, right)
    return np.array(
        [pairs[0, 0], pairs[1, 0] + pairs[0, 1], pairs[2, 0] + 2 * pairs[1, 1] + pairs[0, 2]]
    )


@dataclass(frozen=True, eq=False)
class Components:
    """The positive part of a smoothed covariance."""

    variances: FloatArray  # (k,), descending
    cores: FloatArray  # (rank, k): the eigenfunctions are ``A @ cores``

    @classmethod
    def of(cls, axis: Axis, core: FloatArray) -> "Components":
        """Diagonalise ``A core A'`` as an integral operator, by the trapezoid rule."""
        band, rotation = axis.band, axis.spectrum.rotation
        steps = np.abs(np.diff(axis.x, prepend=axis.x[0], append=axis.x[-1]))
        widths = (steps[1:] + steps[:-1]) / 2
        weighted = Band(band.first, band.values * np.sqrt(widths)[:, None], band.columns)
        root = linalg.cholesky(rotation.T @ weighted.gram() @ rotation)
        variances, vectors = np.linalg.eigh(root @ core @ root.T)
        keep = np.flatnonzero(variances > 1e-12 * np.abs(variances).max())[::-1]
        return cls(variances[keep], linalg.solve_triangular(root, vectors[:, keep]))

    def predictor(self, noise: float) -> FloatArray:
        """(rank, k): from a centred curve's core to its scores' best linear predictions."""
        sizes = np.sqrt(self.variances)
        left, singular, right = np.linalg.svd(self.cores * sizes, full_matrices=False)
        return np.asarray(left * (singular / (singular**2 + noise)) @ right * sizes)
