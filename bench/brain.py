"""A real brain at any size, and the measure of accuracy: error over that of the best Gaussian."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize_scalar

NOISE = 0.05


@functools.cache
def crop() -> np.ndarray:
    """128 cells a side from inside the MNI152 template, scaled to a maximum of 1."""
    from nilearn.datasets import load_mni152_template

    values = np.asarray(load_mni152_template(resolution=1).dataobj, "f4")[35:163, 52:180, 20:148]
    return values / values.max()


def tiled(region: Sequence[slice], unit: np.ndarray | None = None) -> np.ndarray:
    """One region of ``unit``, by default the crop, mirrored without end along each axis."""
    values = crop() if unit is None else unit
    for axis, part in enumerate(region):
        n = values.shape[axis]
        at = np.arange(part.start or 0, part.stop) % (2 * n)
        values = values.take(np.minimum(at, 2 * n - 1 - at), axis)
    return values


def write(
    path: Path, shape: Sequence[int], chunks: Sequence[int], unit: np.ndarray | None = None
) -> Path:
    """``tiled`` plus white noise of sd ``NOISE``, as float32 with Zarr's default codec."""
    unit = crop() if unit is None else unit

    def block(noise: np.ndarray, block_info: Any = None) -> np.ndarray:
        where = [slice(*span) for span in block_info[0]["array-location"]]
        return tiled(where, unit) + np.float32(NOISE) * noise

    noise = da.random.default_rng(0).standard_normal(shape, chunks=tuple(chunks), dtype="f4")
    target = zarr.create_array(path, shape=tuple(shape), chunks=tuple(chunks), dtype="f4")
    da.store(noise.map_blocks(block, meta=np.empty((0,) * len(shape), "f4")), target, lock=False)
    return path


def rmse(values: Any, truth: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(values - truth), dtype=float)))


def oracle(noisy: np.ndarray, truth: np.ndarray, axes: Any = None) -> tuple[float, float]:
    """The sigma of the Gaussian filter that comes nearest to ``truth``, and its RMSE."""
    best = minimize_scalar(
        lambda log: rmse(gaussian_filter(noisy, np.exp(log), axes=axes), truth),
        bounds=(np.log(0.3), np.log(8)),
        options={"xatol": 0.03},
    )
    return float(np.exp(best.x)), float(best.fun)


def sample(shape: Sequence[int], unit: np.ndarray | None = None) -> tuple[slice, ...]:
    """Where accuracy is measured: one mirrored period in the middle, across chunks' borders."""
    sides = (crop() if unit is None else unit).shape
    starts = [
        max(n // 2 // side * side - side // 2, 0) for n, side in zip(shape, sides, strict=True)
    ]
    return tuple(
        slice(start, min(start + 2 * side, n))
        for start, side, n in zip(starts, sides, shape, strict=True)
    )


def errors(
    source: Path, results: Sequence[Path], unit: np.ndarray | None = None, axes: Any = None
) -> list[float]:
    """Error / oracle of each result of smoothing what ``write`` wrote, on the ``sample``."""
    noisy = zarr.open_array(source, mode="r")
    region = sample(noisy.shape, unit)
    truth = tiled(region, unit)
    # The filter sees no further than the sample, so neither is judged at the sample's faces.
    inner = tuple(
        slice(8, -8) if axes is None or k in axes else slice(None) for k in range(noisy.ndim)
    )
    values = noisy[region]
    sigma, _ = oracle(values, truth, axes)
    best = rmse(gaussian_filter(values, sigma, axes=axes)[inner], truth[inner])
    return [
        rmse(zarr.open_array(path, mode="r")[region][inner], truth[inner]) / best
        for path in results
    ]
