"""The squared core, which is all that choosing ``lam`` needs of the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray

# A squared core up to this size is searched as it is.
_SMALL = 2**16
_PANEL_WIDTH = 3.0  # in log s
_PANEL_NODES = 10


@dataclass(frozen=True, eq=False)
class SquaredCore:
    """With w the outer product of the shrinkages at ``nodes``:

    ``RSS = outside + sum(squares * (1 - w)**2)`` and ``edf = repeats * prod(per-axis sums)``.
    """

    squares: FloatArray  # one axis for each lam
    nodes: tuple[FloatArray, ...]  # the eigenvalue of each slot of ``squares``
    eigenvalues: tuple[FloatArray, ...]  # the full spectra, for edf
    outside: float  # the sum of squares that the basis cannot reach
    cells: float
    repeats: float = 1.0  # slices that are carried along
    rounding: float = 0.0  # a sum of squares that the data's precision cannot tell from zero
    # If the noise is known: the variance of each entry of the core, as a sum of outer products
    # of vectors that go with ``eigenvalues``. The score is then RSS + 2 tr(S Sigma).
    noise: tuple[tuple[FloatArray, ...], ...] = ()


def condensers(spectra: Sequence[FloatArray]) -> list[tuple[FloatArray, FloatArray]]:
    """For each axis's eigenvalues, fewer nodes and the (nodes, rank) matrix onto them."""
    if math.prod(map(len, spectra)) <= _SMALL:
        return [(eigenvalues, np.eye(len(eigenvalues))) for eigenvalues in spectra]
    return [_condenser(eigenvalues) for eigenvalues in spectra]


def _condenser(eigenvalues: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Interpolate in log s on short panels.

    One polynomial over the whole range would have a small absolute error. Panels make it a
    small relative one, which matters where a strong signal meets a slight shrinkage.
    """
    positive = eigenvalues > 0
    panel = np.full(len(eigenvalues), -np.inf)
    panel[positive] = np.floor(np.log(eigenvalues[positive] / eigenvalues[-1]) / -_PANEL_WIDTH)
    orders = np.arange(_PANEL_NODES)
    chebyshev = np.cos(np.pi * (orders + 0.5) / _PANEL_NODES)
    to_nodes = np.linalg.inv(np.cos(np.outer(orders, np.arccos(chebyshev))))
    nodes, rows = [], []
    for members in np.split(np.arange(len(panel)), np.flatnonzero(panel[1:] != panel[:-1]) + 1):
        values = eigenvalues[members]
        if np.ptp(values) == 0:
            at, weights = values[:1], np.ones((1, len(members)))
        elif len(members) <= _PANEL_NODES:
            at, weights = values, np.eye(len(members))
        else:
            logs = np.log(values)
            middle, half = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2
            angles = np.arccos(np.clip((logs - middle) / half, -1, 1))
            at = np.exp(middle + half * chebyshev)
            weights = to_nodes @ np.cos(np.outer(orders, angles))
        nodes.append(at)
        rows.append(np.zeros((len(at), len(eigenvalues))))
        rows[-1][:, members] = weights
    return np.concatenate(nodes), np.concatenate(rows)
