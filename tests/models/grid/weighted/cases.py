"""What the tests of weighted fits share: a dense solve, and patterns of holes."""

from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
from scipy.interpolate import BSpline

from tests import dense

NOISE = 0.3


class Oracle:
    """``(B'WB + P) theta = B'Wy``, solved outright."""

    def __init__(self, y, weights, knots, lam):
        bases = [dense.design(np.arange(n), k) for n, k in zip(y.shape, knots, strict=True)]
        roots = [dense.differences(b.shape[1]) for b in bases]
        whole = dense.kron(
            [b.T @ b + v * d.T @ d for b, d, v in zip(bases, roots, lam, strict=True)]
        )
        b, w = dense.kron(bases), np.broadcast_to(weights, y.shape).ravel()
        values = np.where(w > 0, y.ravel(), 0)
        self._matrix, self._axes = (b.T * w) @ b + whole - b.T @ b, (y.shape, knots)
        solver = np.linalg.solve(self._matrix, b.T * w)
        self.fitted = (b @ (solver @ values)).reshape(y.shape)
        self.cells, self.edf = np.sum(w > 0), np.sum(b * solver.T)
        self.rss = np.sum(w * (values - self.fitted.ravel()) ** 2)

    def error(self, orders=None):
        """The standard error of the fit, or of a derivative, over sigma."""
        shape, knots = self._axes
        rows = dense.kron(
            BSpline(dense.knot_vector(np.arange(n), k), np.eye(k + 3), 3)(np.arange(n), order)
            for n, k, order in zip(shape, knots, orders or [0] * len(shape), strict=True)
        )
        return np.sqrt(np.sum(rows * np.linalg.solve(self._matrix, rows.T).T, 1)).reshape(shape)

    def score(self, criterion="gcv", inflation=1.0):
        n, edf = self.cells, self.edf
        if criterion == "aicc":
            return np.log(self.rss / n) + 2 * (edf + 1) / (n - edf - 2)
        return np.log(self.rss / n) - 2 * np.log(1 - inflation * edf / n)


def weights_of(kind, shape):
    rng = np.random.default_rng(1)
    block = np.ones(shape)
    block[tuple(slice(n // 4, 3 * n // 4) for n in shape)] = 0
    return {
        "random": 1.0 * (rng.random(shape) > 0.3),
        "sparse": 1.0 * (rng.random(shape) > 0.8),
        "block": block,
        "weighted": block * rng.uniform(0.1, 3, shape),
        "heavy": block * 1e4,
    }[kind]


@contextmanager
def as_if_large(**settings):
    """Take the path of arrays that do not fit in memory."""
    settings = {"small-cells": 0, "task-cells": 1, **settings}
    with dask.config.set({f"sandwich.{k.replace('_', '-')}": v for k, v in settings.items()}):
        yield


def counted(values, chunks):
    """A lazy array, and the list that gains an entry whenever a chunk is read."""
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    return da.from_array(values, chunks).map_blocks(read, meta=values[:0]), reads


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
