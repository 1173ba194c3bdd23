"""Reducing the core to its squares, and choosing from them where they lie."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from sandwich_dask.engine.graph.windows import Cover, Ranges, Region, whole
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.linalg.transform import rotated_h

# Takes one slice's squares, with the axes in the order of the condensers, and the slice's index.
Choose: TypeAlias = Callable[[FloatArray, tuple[int, ...]], Any]


def choose_per_slice(
    core: Any, condensers: Mapping[int, FloatArray], per: tuple[int, ...], choose: Choose
) -> AnyArray:
    """Call ``choose`` now on the condensed squares of each slice along ``per``.

    The squares leave out the level, and are summed over the other axes that are carried along.
    The result is an object array, of length 1 on all axes but ``per``.
    """
    condense = functools.partial(_condense, condensers, per)
    decide = functools.partial(_decide, tuple(condensers), choose)
    if isinstance(core, np.ndarray):
        squares = condense(core, whole(core))
        return decide(squares, whole(squares))

    def reached(k: int, ranges: Ranges) -> Ranges:
        if k in condensers:
            return tuple(_reach(condensers[k][:, start:stop]) for start, stop in ranges)
        return ranges if k in per else ((0, 1),) * len(ranges)

    cover = Cover.of(core)
    result = [reached(k, ranges) for k, ranges in enumerate(cover.ranges)]
    cover = cover.recut("square", cover.ranges, condense, result)
    for k in range(core.ndim):
        while k not in per and len(cover.ranges[k]) > 1:
            cover = cover.join(k, 8)
    result = [ranges if k in per else ((0, 1),) for k, ranges in enumerate(cover.ranges)]
    chosen: AnyArray = compute(cover.recut("select", cover.ranges, decide, result, object).boxes)[0]
    return chosen


def _reach(columns: FloatArray) -> tuple[int, int]:
    rows = np.flatnonzero(columns.any(axis=1))
    return int(rows[0]), int(rows[-1]) + 1


def _condense(
    condensers: Mapping[int, FloatArray], per: tuple[int, ...], block: AnyArray, region: Region
) -> FloatArray:
    squares = np.square(block, dtype=np.float64)
    if all(region[k].start == 0 for k in condensers):
        squares[tuple(0 if k in condensers else slice(None) for k in range(block.ndim))] = 0
    if others := tuple(k for k in range(block.ndim) if k not in (*condensers, *per)):
        squares = squares.sum(others, keepdims=True)
    parts = {k: matrix[:, region[k]] for k, matrix in condensers.items()}
    parts = {k: part[slice(*_reach(part))] for k, part in parts.items()}
    order = sorted(parts, key=lambda k: parts[k].shape[0] / parts[k].shape[1])
    return rotated_h({k: parts[k] for k in order}, squares)


def _decide(axes: tuple[int, ...], choose: Choose, squares: AnyArray, region: Region) -> AnyArray:
    chosen = np.empty([1 if k in axes else n for k, n in enumerate(squares.shape)], object)
    for index in np.ndindex(chosen.shape):
        one = squares[tuple(slice(None) if k in axes else i for k, i in enumerate(index))]
        ordered = np.ascontiguousarray(one.transpose([sorted(axes).index(k) for k in axes]))
        chosen[index] = choose(
            ordered, tuple(i + r.start for i, r in zip(index, region, strict=True))
        )
    return chosen
