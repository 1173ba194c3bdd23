"""Kernel smoothers as dense matrices, by brute force, sharing nothing with the package."""

import math

import numpy as np

DENSITIES = {
    "epanechnikov": lambda u: 0.75 * (1 - u**2) * (abs(u) < 1),
    "biweight": lambda u: 15 / 16 * (1 - u**2) ** 2 * (abs(u) < 1),
    "triangular": lambda u: (1 - abs(u)) * (abs(u) < 1),
    "uniform": lambda u: 0.5 * (abs(u) <= 1),
    "gaussian": lambda u: np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi),
}


def hat(x, h, kernel="epanechnikov", degree=1, order=0):
    """Row i gives the local polynomial's derivative at x[i]. ``h`` may vary by row."""
    x = np.asarray(x, float)
    offsets = x - x[:, None]
    root = np.sqrt(DENSITIES[kernel](offsets / np.reshape(h, (-1, 1))))
    design = root[..., None] * offsets[..., None] ** np.arange(degree + 1)
    return math.factorial(order) * np.linalg.pinv(design)[:, order] * root


def curve(shape, sd=0.3, seed=0):
    """A product of sines, one cycle along each axis, with noise."""
    grids = np.meshgrid(*(np.linspace(0, 2 * np.pi, n) for n in shape), indexing="ij")
    return np.prod(np.sin(grids), axis=0) + np.random.default_rng(seed).normal(0, sd, shape)


class Counted:
    """A stored array that knows how many times over it has been read."""

    def __init__(self, values, chunks):
        self.values, self.chunks, self._sizes = values, chunks, []
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, key):
        self._sizes.append(self.values[key].size)
        return self.values[key]

    @property
    def reads(self):
        return sum(self._sizes) / self.values.size
