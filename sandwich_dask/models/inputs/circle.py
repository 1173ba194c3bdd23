"""Directions, fitted as their cosine and sine: 350 and 10 degrees average to 0, not to 180."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, chunks_of
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.models.inputs.arguments import AxisSpec, Dimensions, as_array, output_dtype
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.options.table import Is, keys

COMPONENTS = "cos_sin"
"""The last dimension, along which the two are carried and so share one ``lam``."""

_SAMPLE_CELLS = 2**18


def as_vectors(
    angles: Any, axis: AxisSpec, options: Options, turn: float
) -> tuple[Any, AxisSpec, Options]:
    """The arguments of a fit to named ``angles``, for their vectors. Lazy if they are."""
    dimensions = Dimensions.parse(angles.shape, options.dims, axis, options.per)
    names = dimensions.names or ()

    def named(key: Any) -> Any:
        return names[key] if isinstance(key, int) and -len(names) <= key < 0 else key

    changes: dict[str, Any] = {
        "dims": (*names, COMPONENTS),
        "per": dimensions.positions(options.per, "per"),
    }
    for key in keys(Is.FIT | Is.BY_AXIS):
        if isinstance(value := getattr(options, key), Mapping):
            changes[key] = {named(k): item for k, item in value.items()}
    for key in keys(Is.BY_CELL):
        if np.ndim(value := getattr(options, key)):
            changes[key] = _sliceable(as_array(value, key))[..., None]
    angles = _sliceable(angles)
    if isinstance(angles, da.Array):
        meta = np.empty((0,) * (angles.ndim + 1), output_dtype(angles.dtype))
        chunks = (*angles.chunks, (2,))
        vectors = angles.map_blocks(_cos_sin, turn, new_axis=angles.ndim, chunks=chunks, meta=meta)
    else:
        vectors = _cos_sin(angles, turn)
    return vectors, dimensions.smoothed, replace(options, **changes)


def _sliceable(array: Any) -> Any:
    return array if (chunks := chunks_of(array)) is None else as_dask(array, chunks)


def _cos_sin(angles: AnyArray, turn: float) -> AnyArray:
    radians = np.ma.filled(angles.astype(output_dtype(angles.dtype)), np.nan) * (2 * np.pi / turn)
    with np.errstate(invalid="ignore"):  # an infinity is a hole
        return np.stack([np.cos(radians), np.sin(radians)], axis=-1)


def as_angles(vectors: Any, turn: float, start: float) -> Any:
    """The directions of ``vectors``, from ``start`` to a turn above it. Lazy if they are."""
    angles = np.arctan2(vectors[..., 1], vectors[..., 0]) * (turn / (2 * np.pi))
    return ((angles - start) % turn) % turn + start  # a tiny negative rounds to a whole turn


def start_of(angles: Any, turn: float, low: float | None) -> float:
    """Where the source's circle starts: at 0, or half a turn below. Reads a sample, if need be."""
    if low is None:
        sample = sampled(angles)
        low = sample[sample >= -turn / 2].min(initial=0)
    return -turn / 2 if low < 0 else 0.0


def sampled(array: Any) -> AnyArray:
    """The cells of a box at the start, the middle and the end, read now, in one vector."""
    side = int(_SAMPLE_CELLS ** (1 / max(sum(n > 1 for n in array.shape), 1)))
    starts = {tuple(max(n - side, 0) * half // 2 for n in array.shape) for half in range(3)}
    boxes = [array[tuple(slice(i, i + side) for i in start)] for start in sorted(starts)]
    return np.concatenate(compute(*boxes) if isinstance(array, da.Array) else boxes, axis=None)


def refusal() -> InputError:
    return InputError(
        "The data are directions, which are smoothed on the circle and have no standard error or "
        "derivative here. Smooth the vector's components, or remove the units to get plain numbers."
    )
