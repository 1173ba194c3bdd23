"""The posterior variance of a weighted sandwich fit, ``a' (A'WA + penalty)^-1 a``."""

import math
from collections.abc import Sequence

import numpy as np

from sandwich_dask.maths.linalg.band import Band, FloatArray
from sandwich_dask.maths.linalg.transform import along, rotated_h
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.pspline.spectrum import Spectrum
from sandwich_dask.maths.weighted.equations import LowModes, Products, penalty

_OVERWHELMING = 1e3  # a penalty, over the greatest weight
_SLAB = 2**22
_LEVELS = 24


def posterior_variance(
    axes: Sequence[Axis],
    lam: FloatArray,
    weights: FloatArray,
    nodes: Sequence[FloatArray],
    most: int = 2048,
    orders: Sequence[int] | None = None,
) -> FloatArray:
    """On the outer product of ``nodes``, over the variance of a cell of weight 1.

    It is exact among the ``most`` least penalised modes. Any others vary on short scales, so they
    are taken as independent of those, and as if the weights around each node held everywhere.
    With ``orders`` it is the variance of that derivative.
    """
    terms = [value * axis.spectrum.eigenvalues for value, axis in zip(lam, axes, strict=True)]
    counts = _least_penalised([t[t <= _OVERWHELMING * weights.max()] for t in terms], most)
    bands = [
        a.basis.evaluate(x, m)
        for a, x, m in zip(axes, nodes, orders or [0] * len(axes), strict=True)
    ]
    modes = [band.times(axis.spectrum.rotation) for axis, band in zip(axes, bands, strict=True)]
    costs, low = penalty(np.ix_(*terms)), tuple(map(slice, counts))

    size = math.prod(counts)
    block = LowModes(_products(axes, counts, weights), dict(enumerate(counts)))
    solve = block.solver(costs[low] + 1e-12 * weights.mean())
    covariance = solve(np.eye(size).reshape(size, *counts))
    variance = _diagonal(covariance, [m[:, :n] for m, n in zip(modes, counts, strict=True)])
    if size < costs.size:
        costs[low] = np.inf
        variance += _rough_part(costs, modes, _density(axes, counts, weights, nodes))
    if any(orders or ()):
        variance += _unseen_part([axis.spectrum for axis in axes], bands, lam.tolist())
    return variance


def variance_at_equal_weights(
    spectra: Sequence[Spectrum], bands: Sequence[Band], lam: Sequence[float], weight: float
) -> FloatArray:
    """Exactly, on the outer product of the rows of ``bands``."""
    terms = [value * each.eigenvalues for value, each in zip(lam, spectra, strict=True)]
    squares = {k: np.square(band.times(spectra[k].rotation)) for k, band in enumerate(bands)}
    seen = rotated_h(squares, 1 / (weight + penalty(np.ix_(*terms))))
    return seen + _unseen_part(spectra, bands, lam)


def modes_that_matter(axes: Sequence[Axis], lam: FloatArray, weight: float) -> int:
    """How many modes must be exact for the variance to be so within a few percent."""
    pairs = zip(lam, axes, strict=True)
    return math.prod(int(np.sum(v * axis.spectrum.eigenvalues <= 30 * weight)) for v, axis in pairs)


def null_space_share(axes: Sequence[Axis], used: FloatArray) -> float:
    """The least share of an unpenalised function's squares that lies where ``used`` is 1."""
    counts = [int(np.sum(axis.spectrum.eigenvalues == 0)) for axis in axes]
    products, size = _products(axes, counts, used), math.prod(counts)
    gram = [products.gram(unit.reshape(counts)).ravel() for unit in np.eye(size)]
    return float(np.linalg.eigvalsh(gram)[0])


def _unseen_part(
    spectra: Sequence[Spectrum], bands: Sequence[Band], lam: Sequence[float]
) -> FloatArray:
    """Products with a direction that no sample sees are independent of the weights."""
    parts = list(zip(spectra, bands, lam, strict=True))
    seen = [spectrum.leverage(band, value) for spectrum, band, value in parts]
    unseen = [spectrum.unseen_leverage(band, value) for spectrum, band, value in parts]
    return np.asarray(math.prod(np.ix_(*map(np.add, seen, unseen))) - math.prod(np.ix_(*seen)))


def _products(axes: Sequence[Axis], counts: Sequence[int], weights: FloatArray) -> Products:
    columns = [a.band.times(a.spectrum.rotation[:, :n]) for a, n in zip(axes, counts, strict=True)]
    return Products(dict(enumerate(columns)), {}, weights)


def _least_penalised(terms: Sequence[FloatArray], most: int) -> list[int]:
    """How many modes of each axis to take, cheapest first, while their product is small enough."""
    counts = [1] * len(terms)
    owners = np.repeat(np.arange(len(terms)), [len(term) - 1 for term in terms])
    places = np.concatenate([np.arange(1, len(term)) for term in terms])
    for k in owners[np.lexsort((places, np.concatenate([term[1:] for term in terms])))]:
        if math.prod(counts) // counts[k] * (counts[k] + 1) <= most:
            counts[k] += 1
    return counts


def _diagonal(covariance: FloatArray, modes: Sequence[FloatArray]) -> FloatArray:
    """The diagonal of ``A covariance A'`` on the grid, for A the Kronecker product of ``modes``."""
    if len(modes) == 1:
        return np.asarray(np.sum(modes[0] @ covariance * modes[0], axis=1))
    d, counts = len(modes), [m.shape[1] for m in modes]
    paired = covariance.reshape(counts * 2).transpose([j for k in range(d) for j in (k, k + d)])
    result = paired.reshape([n * n for n in counts])
    for k in sorted(range(d), key=lambda k: -counts[k]):
        rows = len(modes[k])
        slabs = np.array_split(modes[k], min(rows * counts[k] ** 2 // _SLAB + 1, rows))
        pairs = ((slab[:, :, None] * slab[:, None]).reshape(len(slab), -1) for slab in slabs)
        result = np.concatenate([along(pair, result, k) for pair in pairs], axis=k)
    return result


def _density(
    axes: Sequence[Axis], counts: Sequence[int], weights: FloatArray, nodes: Sequence[FloatArray]
) -> FloatArray:
    """The mean weight around each node, as far as the modes left out reach."""
    from scipy import ndimage

    reach = [0.5 * len(axis) / n for axis, n in zip(axes, counts, strict=True)]
    nearest = [
        np.rint(np.interp(x, axis.x, np.arange(len(axis)))).astype(np.intp)
        for axis, x in zip(axes, nodes, strict=True)
    ]
    return np.asarray(ndimage.gaussian_filter(weights, reach)[np.ix_(*nearest)])


def _rough_part(costs: FloatArray, modes: Sequence[FloatArray], density: FloatArray) -> FloatArray:
    """``sum(a**2 / (density + costs))``, interpolated between a few levels of the density."""
    floor = max(0.1 * costs.min(), 1e-9 * density.max())
    height = np.log1p(density / floor)
    step, total = max(height.max(), 1e-9) / (_LEVELS - 1), np.zeros(density.shape)
    squares = {k: m * m for k, m in enumerate(modes)}
    for level in range(_LEVELS):
        share = np.maximum(1 - np.abs(height / step - level), 0)
        if share.any():
            even = floor * max(np.expm1(level * step), 1e-9)
            total += share * rotated_h(squares, 1 / (even + costs))
    return total
