"""Choosing a Gaussian's widths for noise that is known, by Mallows's unbiased risk."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from sandwich_dask.maths.kernel.mean import Taps
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.transform import BandProduct
from sandwich_dask.maths.noise.record import Noise

# An sd goes in steps of 4%, from a quarter of a sample, which leaves cells as they are.
_NARROWEST, _WIDEST, _DOUBLE = 0.25, 128, 16


def least_risk(
    pieces: AnyArray, weights: AnyArray | None, noise: Noise, given: FloatArray
) -> FloatArray:
    """The sd, in samples, along each axis of ``pieces`` (count, *piece) where ``given`` is NaN.

    NaN marks missing cells, and a cell's variance is inversely as its weight.
    """
    seen, shape = np.isfinite(pieces), pieces.shape[1:]
    free = [k for k, sd in enumerate(given) if math.isnan(sd) and shape[k] > 1]
    if not (free and noise.sd and seen.any()):
        return np.nan_to_num(given)
    centred = np.where(seen, pieces.astype(float) - np.median(pieces[seen][::17]), 0)
    values = np.clip(centred / noise.sd, -1e15, 1e15).astype("f4")
    if weights is not None or not seen.all():
        weights = (seen if weights is None else seen * weights / weights[seen].mean()).astype("f4")
    tops = [round(_DOUBLE * math.log2(min(shape[k], _WIDEST) / _NARROWEST)) for k in free]

    def widths(rungs: tuple[int, ...]) -> FloatArray:
        sds = np.nan_to_num(given)
        sds[free] = _NARROWEST * 2 ** (np.array(rungs) / _DOUBLE)
        return sds

    @functools.cache
    def products(k: int, sd: float) -> tuple[BandProduct, BandProduct]:
        """The smoother, and its entries times the noise's correlation."""
        band = Taps.gaussian(sd).band(whole := slice(0, shape[k]), whole)
        lags = np.pad(noise.autocorrelation[k], (0, shape[k]))
        shared = band.values * lags[np.abs(band.indices() - np.arange(shape[k])[:, None])]
        return BandProduct(band, "f4"), BandProduct(Band(band.first, shared, shape[k]), "f4")

    @functools.cache
    def risk(rungs: tuple[int, ...]) -> float:
        smoother, shared = zip(*itertools.starmap(products, enumerate(widths(rungs))), strict=True)
        if weights is None:
            trace = len(values) * math.prod(product.band.values.sum() for product in shared)
            return float(np.square(values - _apply(smoother, values)).sum(dtype=float) + 2 * trace)
        total, root = np.maximum(_apply(smoother, weights), 1e-30), np.sqrt(weights)
        squares = weights * np.square(values - _apply(smoother, values * weights) / total)
        return float((squares + 2 * root * _apply(shared, root) / total).sum(dtype=float))

    best = tuple(min(2 * _DOUBLE, top) for top in tops)
    moves = np.vstack([np.ones(len(free), int), np.eye(len(free), dtype=int)])
    for step in (_DOUBLE // 2, _DOUBLE // 8, 1):
        while True:
            start = best
            for move in itertools.chain(*zip(-step * moves, step * moves, strict=True)):
                while risk(other := tuple(np.clip(best + move, 0, tops).tolist())) < risk(best):
                    best = other
            if best == start:
                break
    return widths(best)


def _apply(products: Sequence[BandProduct], values: AnyArray) -> AnyArray:
    for axis, product in enumerate(products, 1):
        values = product(values, axis)
    return values
