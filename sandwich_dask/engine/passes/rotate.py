"""Rotating between B'Y, the core and the coefficients, one mode at a time."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.graph.windows import Cover, Region, whole
from sandwich_dask.engine.runtime.scratch import Keep, keeper
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.linalg.transform import rotated_h


@dataclass(frozen=True)
class _Stage:
    matrices: Mapping[int, FloatArray]
    scales: Sequence[FloatArray]
    dtype: DTypeLike
    keep: Keep

    def __call__(self, box: AnyArray, region: Region) -> Any:
        if self.scales:
            box = box * functools.reduce(np.multiply, (part_of(s, region) for s in self.scales))
        precision = next(iter(self.matrices.values())).dtype
        with np.errstate(invalid="ignore", over="ignore"):
            rotated = rotated_h(self.matrices, box.astype(precision, copy=False))
            return self.keep(rotated.astype(self.dtype, copy=False))


def part_of(array: AnyArray, region: Region) -> AnyArray:
    """The part at ``region`` of an array that is to be broadcast."""
    return array[
        tuple(slice(None) if n == 1 else r for n, r in zip(array.shape, region, strict=True))
    ]


def rotate(
    cover: Cover,
    matrices: Mapping[int, FloatArray],
    layout: Layout,
    *,
    scales: Sequence[FloatArray] = (),
    back: bool = False,
    dtype: DTypeLike = np.float64,
) -> da.Array:
    """Lazily multiply by the broadcast ``scales``, then by a matrix along each smoothed axis.

    Each task takes one line of blocks, so none needs the whole. ``back`` starts on the lines
    where a forward rotation ends. The result's blocks may be on disk: see ``Cover``.
    """
    stages = layout.stages[::-1] if back else layout.stages
    lengths = [max(stop for _, stop in ranges) for ranges in cover.ranges]
    for k, matrix in matrices.items():
        lengths[k] = matrix.shape[1]
    for axes in stages:
        last = axes == stages[-1]
        lines = [((0, n),) if k in axes else layout.blocks(k, n) for k, n in enumerate(lengths)]
        result = list(lines)
        for k in axes:
            lengths[k] = len(matrices[k])
            result[k] = ((0, lengths[k]),)
        stage = _Stage(
            {k: matrices[k] for k in axes},
            scales if axes == stages[0] else (),
            dtype if last else matrices[axes[0]].dtype,
            keeper(layout.spills if last else layout.spills_between),
        )
        cover = cover.recut("rotate", lines, stage, result, stage.dtype)
    return cover.boxes


def rotate_back(
    core: Any,
    rotations: Mapping[int, FloatArray],
    factors: Mapping[int, FloatArray],
    layout: Layout,
    dtype: DTypeLike,
    precision: DTypeLike = np.float64,
) -> Any:
    """The coefficients of the core scaled by ``factors``; lazy if the core is a dask array.

    Each factor has the core's number of axes, and varies along its own axis and ``per``.
    The products run in ``precision``, and the result has ``dtype``.
    """
    matrices, scales = dict(rotations), []
    for k, factor in factors.items():
        if factor.size == factor.shape[k]:
            matrices[k] = rotations[k] * factor.ravel()
        else:
            scales.append(factor)
    matrices = {k: matrix.astype(precision, copy=False) for k, matrix in matrices.items()}
    if isinstance(core, np.ndarray):
        return _Stage(matrices, scales, dtype, np.asarray)(core, whole(core))
    return rotate(Cover.of(core), matrices, layout, scales=scales, back=True, dtype=dtype)
