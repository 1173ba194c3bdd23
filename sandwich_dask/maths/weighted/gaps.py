"""Levelling a spline off where there is no data.

The penalty carries on the slope at a gap's rim without end. Only coefficients that no observed
cell touches are changed, so the fit at those cells stays as it is.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, Band
from sandwich_dask.maths.linalg.transform import BandProduct

_DEEP = 4  # widths of the smoother from any data
# Shares of the observed range: a swing that is wild, and how far the surface may go outside it.
_WILD, _FREE, _FURTHEST = 0.2, 0.125, 0.22


def levelled(
    coefficients: AnyArray,
    mass: AnyArray,
    widths: Mapping[int, float],
    repeats: Mapping[int, int],
    low: AnyArray,
    high: AnyArray,
) -> AnyArray:
    """``mass`` is B' times the flags of the observed cells, whose range is ``low`` to ``high``.

    For each smoothed axis, ``widths`` has the smoother's in segments, and ``repeats`` how many of
    its last coefficients stand for its first. With no ``widths`` they are only bounded, which
    needs no axis whole unless it repeats.
    """
    shape = coefficients.shape
    for k, count in repeats.items():
        if count:
            index = np.arange(shape[k]) % (shape[k] - count)
            coefficients = coefficients.take(np.arange(shape[k] - count), k)
            fold = Band(index, np.ones((shape[k], 1)), shape[k] - count)
            mass = BandProduct(fold, mass.dtype, transpose=True)(mass, k)
    free = mass < 1e-12
    if free.any():
        span, cyclic = high - low, [k for k, count in repeats.items() if count]
        result = coefficients
        if widths:
            result = result + _to_membrane(coefficients, mass, widths, cyclic, low, high)
        inside = np.clip(
            result, *(v.astype(result.dtype) for v in (low - _FREE * span, high + _FREE * span))
        )
        room = ((_FURTHEST - _FREE) * span).astype(result.dtype)
        if (beyond := result - inside).any():
            with np.errstate(over="ignore"):
                result = inside + room * np.tanh(beyond / np.where(room > 0, room, 1))
        coefficients = np.where(free, result, coefficients)
    for k, count in repeats.items():
        if count:
            coefficients = coefficients.take(np.arange(shape[k]), k, mode="wrap")
    return coefficients


def _to_membrane(
    coefficients: AnyArray,
    mass: AnyArray,
    widths: Mapping[int, float],
    cyclic: list[int],
    low: AnyArray,
    high: AnyArray,
) -> Any:
    """What takes the depths of each long and wild gap to the flattest surface between its rims.

    That is a straight line across a gap in a series, and a level one past its ends. The work is
    on a grid with about one node for each width.
    """
    axes, shape, dtype = list(widths), coefficients.shape, coefficients.dtype
    counts = {k: math.ceil(shape[k] / max(width, 2)) for k, width in widths.items()}
    near = _pooled(mass, counts) > 1e-12
    deep = ~_swept(np.logical_or, near, axes, cyclic, _DEEP) & near.any(tuple(axes), keepdims=True)
    if not deep.any():
        return 0
    from scipy import ndimage

    # The slope at the rim runs on for one node, and the membrane takes over from there.
    level = _pooled(coefficients, counts)
    fixed, middle = _swept(np.logical_or, near, axes, cyclic, 1), (low + high) / 2
    values = np.nan_to_num((np.clip(level, low, high) - middle) * fixed).astype("f4")
    membrane = _membrane(values, fixed, axes, cyclic, 4) + middle.astype(dtype)
    long = _swept(np.logical_or, deep, axes, cyclic, _DEEP)
    links = np.zeros((3,) * len(shape), bool)
    for k in axes:
        links[(1,) * k + (slice(None),) + (1,) * (len(shape) - k - 1)] = True
    labels, count = ndimage.label(long, links)
    wild = (
        np.bincount(
            labels[long & (np.abs(level - membrane) > _WILD * (high - low))], minlength=count + 1
        )
        > 0
    )
    if not wild.any():
        return 0
    share = _swept(np.add, wild[labels].astype(dtype), axes, cyclic, 1) / 3 ** len(axes)
    share = _spread(share * ~near, shape, axes, cyclic)
    share *= share * (3 - 2 * share)  # so that it starts and ends with no kink
    return share * (_spread(membrane, shape, axes, cyclic) - coefficients)


def _membrane(
    values: AnyArray, fixed: AnyArray, axes: list[int], cyclic: list[int], steps: int
) -> Any:
    """Laplace's equation between the ``fixed`` values: on a coarser grid, then a few steps here."""
    if max(values.shape[k] for k in axes) > 8:
        counts = {k: -(-values.shape[k] // 2) for k in axes}
        share = _pooled(fixed.astype("f4"), counts)
        means = _pooled(values, counts) / np.maximum(share, 1e-6)
        coarse = _membrane(means, share > 0, axes, cyclic, min(2 * steps, 32))
        values = np.where(fixed, values, _spread(coarse, values.shape, axes, cyclic))

    def laplacian(x: AnyArray) -> Any:
        return ~fixed * sum(3 * x - _swept(np.add, x, [k], cyclic, 1) for k in axes)

    def dot(left: AnyArray, right: AnyArray) -> Any:
        return (left * right).sum(tuple(axes), keepdims=True)

    direction = residual = -laplacian(values)
    size = dot(residual, residual)
    for _ in range(max(steps, 2**16 // values.size if values.size > 2**11 else 32)):
        image = laplacian(direction)
        length = size / np.maximum(dot(direction, image), 1e-30) * (size > 1e-25)
        values, residual = values + length * direction, residual - length * image
        size, before = dot(residual, residual), size
        direction = residual + size / np.maximum(before, 1e-30) * direction
    return values


def _swept(
    combine: Callable[..., AnyArray],
    array: AnyArray,
    axes: list[int],
    cyclic: list[int],
    times: int,
) -> AnyArray:
    """Each node combined with its two neighbours, so many ``times`` along each axis."""
    for k in axes * times:
        index, mode = np.arange(array.shape[k]), "wrap" if k in cyclic else "clip"
        before, after = (array.take(index + step, k, mode=mode) for step in (-1, 1))  # type: ignore[call-overload]
        array = combine(combine(before, after, out=before), array, out=before)
    return array


def _pooled(array: AnyArray, counts: Mapping[int, int]) -> AnyArray:
    """The means in so many nearly equal bins."""
    for k, count in counts.items():
        bins = np.arange(array.shape[k]) * count // array.shape[k]
        means = Band(bins, 1 / np.bincount(bins)[bins, None], count)
        array = BandProduct(means, array.dtype, transpose=True)(array, k)
    return array


def _spread(
    array: AnyArray, shape: tuple[int, ...], axes: list[int], cyclic: list[int]
) -> AnyArray:
    """Interpolated from the middles of those bins."""
    for k in axes[::-1]:
        count = array.shape[k]
        array = array.take(np.arange(-1, count + 1), k, mode="wrap" if k in cyclic else "clip")
        share, first = np.modf((np.arange(shape[k]) + 0.5) * count / shape[k] + 0.5)
        lines = Band(first.astype(int), np.stack([1 - share, share], 1), count + 2)
        array = BandProduct(lines, array.dtype)(array, k)
    return array
