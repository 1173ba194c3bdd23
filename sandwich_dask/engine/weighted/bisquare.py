"""Robust weights from a fit's residuals. Each use reads the data again."""

import functools
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.blocks import Blocks
from sandwich_dask.engine.graph.windows import Region
from sandwich_dask.engine.passes.rotate import part_of
from sandwich_dask.engine.weighted.observed import Weigh
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.weighted.equations import CUTOFF

SHRINKAGE = 0.7578  # the mean of weight * residual**2 on Gaussian noise of sd 1
_MEDIAN = 0.6745  # of the absolute value of that noise
_PER_OCTAVE, _BELOW, _BINS = 8, 24, 224


def noise_scale(
    cells: Blocks, weigh: Weigh, guess: FloatArray, per: tuple[int, ...], *arrays: Any
) -> FloatArray:
    """Now, the noise sd that the median absolute residual implies, for each slice along ``per``.

    ``arrays`` are the fit and then the inputs of ``weigh``. The median is read from a histogram
    around ``guess``, which is positive and, like the result, broadcasts on the grid.
    """
    axes = tuple(k for k in range(len(cells.shape)) if k not in per)
    function = functools.partial(_histogram, weigh, guess)
    counts = cells.total(function, *arrays, axes=axes, count=_BINS)
    below = counts.cumsum(0) - counts
    shares = np.clip((counts.sum(0) / 2 - below) / np.maximum(counts, 1e-9), 0, 1)
    return np.asarray(guess * 2 ** (shares.sum(0) / _PER_OCTAVE - _BELOW) / _MEDIAN)


def reweigh(
    weigh: Weigh, scale: FloatArray, region: Region, fitted: AnyArray, *blocks: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray | None]:
    """A ``Weigh`` of the fit and the inputs of ``weigh``, with the bisquare in its weights."""
    values, used, weights = weigh(region, *blocks)
    size = _sizes(values, fitted, weights) / (CUTOFF * part_of(scale, region))
    robust = np.square(1 - np.square(np.fmin(size, 1)))
    robust *= used if weights is None else weights
    return values * (robust > 0), used, robust


def _sizes(values: AnyArray, fitted: AnyArray, weights: AnyArray | None) -> FloatArray:
    sizes = np.abs(np.subtract(values, fitted, dtype=float))
    return np.asarray(sizes if weights is None else sizes * np.sqrt(weights))


def _histogram(
    weigh: Weigh, guess: FloatArray, region: Region, fitted: AnyArray, *blocks: AnyArray
) -> FloatArray:
    values, used, weights = weigh(region, *blocks)
    guess = part_of(guess, region)
    octaves = np.log2(np.fmax(_sizes(values, fitted, weights) / guess, 2.0**-_BELOW)) + _BELOW
    bins = np.minimum(octaves * _PER_OCTAVE, _BINS - 1).astype(np.intp)
    bins = bins * guess.size + np.arange(guess.size).reshape(guess.shape)
    counts = np.bincount(bins.ravel(), used.ravel(), _BINS * guess.size)
    return np.asarray(counts, float).reshape(_BINS, *guess.shape)
