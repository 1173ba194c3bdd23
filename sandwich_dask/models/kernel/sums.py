"""Sums over the residuals and the curvature of kernel smoothers. Each call reads the data once."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, map_located
from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.graph.windows import (
    Chunks,
    Cover,
    Ranges,
    Region,
    ranges_of,
    sizes_of,
    whole,
)
from sandwich_dask.engine.passes import one_chunk
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.errors import InputError, MemoryWarning, warn
from sandwich_dask.maths.kernel.weights import LocalSmoother, covariances, leverages
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray

Smoothers: TypeAlias = Mapping[int, LocalSmoother]  # by axis
# From a box of data in float64, the cells to sum over and the box's place, to the sums.
_Summand: TypeAlias = Callable[[FloatArray, Region, Region], FloatArray]

# The share of an axis, at each end, where a second derivative is too noisy to use.
_TRIMMED = 0.05
_LARGE_BOX_CELLS = 2**27


class Residuals(NamedTuple):
    rss: float
    press: float  # the sum of squared leave-one-out residuals, if asked for
    edf: float  # trace(S)
    variance: float  # trace(S'S)
    squares: float  # of the data
    magnitude: float  # the sum of the data's absolute values


def residuals(data: Any, candidates: Sequence[Smoothers], press: bool = False) -> list[Residuals]:
    """The sums of each candidate. Axes on which all have the same smoother are smoothed once."""
    summand = functools.partial(_residual_sums, candidates, press)
    sums = _total(data, candidates, summand, len(candidates) * len(Residuals._fields))
    found = [Residuals(*map(float, row)) for row in sums.reshape(len(candidates), -1)]
    if found[0].magnitude and not 1e-260 < found[0].squares < math.inf:
        raise InputError(
            "The array's squares overflow or underflow. Rescale it to values nearer to one."
        )
    return found


def curvature(data: Any, pilot: Smoothers, axes: Sequence[int]) -> tuple[FloatArray, FloatArray]:
    """Two (axes, axes) matrices, both means over the cells away from the ends of ``axes``.

    The first holds the products of the pilot's second derivatives. The second holds what noise
    of variance one adds to them.
    """
    summand = functools.partial(_curvature_sums, pilot, axes, data.shape)
    sums = _total(data, [pilot], summand, 2 * len(axes) ** 2 + 1)
    products, noise = (sums[:-1] / sums[-1]).reshape(2, len(axes), len(axes))
    return products, noise


def with_halos(chunks: Chunks, candidates: Sequence[Smoothers]) -> list[Ranges]:
    """Each chunk with the halo that the candidates need. Warns if that is very large."""
    boxes = [ranges_of(sizes) for sizes in chunks]
    for k in candidates[0]:
        starts = [start for start, _ in boxes[k]]
        low, high = np.transpose(boxes[k])
        for smoother in {candidate[k] for candidate in candidates}:
            start, stop = smoother.supports()
            low = np.minimum(low, np.minimum.reduceat(start, starts))
            high = np.maximum(high, np.maximum.reduceat(stop, starts))
        boxes[k] = tuple(zip(low.tolist(), high.tolist(), strict=True))
    if math.prod(shape := tuple(max(sizes_of(r)) for r in boxes)) > _LARGE_BOX_CELLS:
        warn(
            f"With its halo, a chunk has shape {shape}, and each task holds a few such arrays. "
            "Rechunk so that chunks are short along the axes that are not smoothed, or give a "
            "smaller bandwidth.",
            MemoryWarning,
        )
    return boxes


def _total(data: Any, candidates: Sequence[Smoothers], summand: _Summand, count: int) -> FloatArray:
    if isinstance(data, np.ndarray):
        return _sum_box(summand, whole(data), whole(data), data)
    # The layout groups chunks by which axes have a band, whatever it holds.
    smoothed = dict.fromkeys(candidates[0], Band(np.zeros(1, np.intp), np.ones((1, 1)), 1))
    chunks = Layout(data.chunks, smoothed).task_chunks
    boxes = with_halos(chunks, candidates)
    cut = Cover.of(as_dask(data, chunks)).recut("cut", boxes).boxes
    places = [
        {start: slice(*box) for (start, _), box in zip(ranges_of(c), w, strict=True)}
        for c, w in zip(chunks, boxes, strict=True)
    ]
    # The sums of one chunk lie side by side along the last axis.
    sizes = (*((1,) * len(c) for c in chunks[:-1]), (count,) * len(chunks[-1]))
    task = functools.partial(_sum_chunk, summand, places)
    lazy = map_located("kernel-sums", task, cut, at=chunks, chunks=sizes, dtype=float)
    with np.errstate(over="ignore"):
        return np.asarray(compute(lazy, label="fit")[0].reshape(-1, count).sum(axis=0))


def _sum_chunk(
    summand: _Summand, places: Sequence[Mapping[int, slice]], region: Region, box: AnyArray
) -> FloatArray:
    place = tuple(along[part.start] for along, part in zip(places, region, strict=True))
    return _sum_box(summand, region, place, box).reshape((1,) * (len(region) - 1) + (-1,))


def _sum_box(summand: _Summand, region: Region, place: Region, box: AnyArray) -> FloatArray:
    with np.errstate(over="ignore", invalid="ignore"):
        return summand(np.ascontiguousarray(box, np.float64), region, place).ravel()


def _residual_sums(
    candidates: Sequence[Smoothers], press: bool, box: FloatArray, region: Region, place: Region
) -> FloatArray:
    # Weights are made here, a candidate at a time: together they could outweigh the data.
    def bands(smoothers: Smoothers, axes: Sequence[int]) -> dict[int, Band]:
        return {k: smoothers[k].band(0, region[k], place[k]) for k in axes}

    own = [slice(r.start - p.start, r.stop - p.start) for r, p in zip(region, place, strict=True)]
    data, first = box[tuple(own)], candidates[0]
    varied = [k for k in first if any(other[k] is not first[k] for other in candidates)]
    shared = bands(first, [k for k in first if k not in varied])
    partly = one_chunk.reconstruct(box, shared, np.float64)
    carried = math.prod(n for k, n in enumerate(data.shape) if k not in first)
    squares, magnitude, sums = float(np.vdot(data, data)), float(np.abs(data).sum()), []
    for candidate in candidates:
        every = bands(candidate, varied)
        residual = data - one_chunk.reconstruct(partly, every, np.float64)
        every |= shared
        diagonals = {k: leverages(band, own[k].start) for k, band in every.items()}
        sums.append(
            Residuals(
                float(np.vdot(residual, residual)),
                _press(residual, diagonals) if press else 0.0,
                carried * math.prod(diagonal.sum() for diagonal in diagonals.values()),
                carried * math.prod(covariances(band, band).sum() for band in every.values()),
                squares,
                magnitude,
            )
        )
    return np.array(sums)


def _press(residual: FloatArray, diagonals: Mapping[int, FloatArray]) -> float:
    factors = [h.reshape(-1, *[1] * (residual.ndim - 1 - k)) for k, h in diagonals.items()]
    rest = 1 - functools.reduce(np.multiply, factors)
    if rest.min() < 1e-8:
        return math.inf  # without its own sample, some support has too few
    deleted = residual / rest
    return float(np.vdot(deleted, deleted))


def _curvature_sums(
    pilot: Smoothers,
    axes: Sequence[int],
    shape: tuple[int, ...],
    box: FloatArray,
    region: Region,
    place: Region,
) -> FloatArray:
    rows, sums = list(region), np.zeros((2, len(axes), len(axes)))
    for k in axes:
        trim = int(_TRIMMED * shape[k])
        rows[k] = slice(max(rows[k].start, trim), min(rows[k].stop, shape[k] - trim))
    if any(part.start >= part.stop for part in rows):
        return np.append(sums, 0)
    level = {k: smoother.band(0, rows[k], place[k]) for k, smoother in pilot.items()}
    bands = [level | {k: pilot[k].band(2, rows[k], place[k])} for k in axes]
    bends = [one_chunk.reconstruct(box, each, np.float64) for each in bands]
    for i, j in np.ndindex(len(axes), len(axes)):
        noise = math.prod(covariances(bands[i][k], bands[j][k]).mean() for k in pilot)
        sums[:, i, j] = np.vdot(bends[i], bends[j]), noise * bends[i].size
    return np.append(sums, bends[0].size)
