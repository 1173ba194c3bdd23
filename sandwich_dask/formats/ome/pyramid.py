"""The coarser levels of an image pyramid, as means over blocks of a finer one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.formats.common.base import Output
from sandwich_dask.formats.common.reading import PIECE_CELLS, FileArray, Region, regions, slab_shape
from sandwich_dask.formats.common.tree import Node
from sandwich_dask.formats.ome.metadata import Placing
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.maths.linalg.flat import only_cell


@dataclass(frozen=True)
class Level:
    path: str
    node: Node
    scale: NDArray[np.float64]  # as stated, and likewise the shift
    shift: NDArray[np.float64]


def covers(finer: Level, coarser: Level) -> bool:
    return bool(np.all(np.greater_equal(finer.node.data.shape, coarser.node.data.shape)))


def _parents(levels: Sequence[Level]) -> Iterator[tuple[Level, Level, tuple[float, ...]]]:
    """Each later level, the nearest finer one that it is made from, and the factors between."""
    for number, level in enumerate(levels[1:], 1):
        finer = next(other for other in levels[:number][::-1] if covers(other, level))
        shapes = finer.node.data.shape, level.node.data.shape
        yield level, finer, tuple(map(factor, *shapes, level.scale / finer.scale))


def placings(levels: Sequence[Level]) -> dict[str, Placing]:
    """Where the levels of a result lie: each cell at the centre of those under it."""
    placed = {levels[0].path: (levels[0].scale, levels[0].shift)}
    for level, finer, factors in _parents(levels):
        scale, shift = placed[finer.path]
        placed[level.path] = scale * factors, shift + scale * (np.array(factors) - 1) / 2
    return placed


def write_pyramid(levels: Sequence[Level], output: Output, writer: ZarrWriter) -> None:
    """Write ``output`` as the first level, and each later one from the nearest finer level."""

    def write(level: Level, data: Any) -> Any:
        attrs = {key: value for key, value in level.node.attrs.items() if key != "_FillValue"}
        node = replace(level.node, data=data, dims=output.variable.dims, attrs=attrs)
        return writer.array(level.path, replace(node, is_result=True), blank=0)

    written = {levels[0].path: write(levels[0], output.data)}
    for level, finer, factors in _parents(levels):
        layout = level.node.data.shape, output.data.dtype, level.node.chunks
        where, array = f"level {finer.path!r} of the target", written[finer.path]
        written[level.path] = write(
            level, CoarseLevel(where, *layout, array, factors, output.missing)
        )


@dataclass(frozen=True, eq=False)
class CoarseLevel(FileArray):
    """Each cell is the mean of the cells of the ``zarr.Array`` ``finer`` under it, NaN aside."""

    finer: Any
    factors: tuple[float, ...]  # finer cells to one of ours, along each axis
    missing: float | None = None  # the value at holes, if that is not NaN

    def read(self, region: Region) -> NDArray[Any]:
        level = np.empty([part.stop - part.start for part in region], self.dtype)
        # A shard here may cover eight of the finer level's, which are not all held at once.
        unit = [math.ceil(n / f) for n, f in zip(self.finer.chunks, self.factors, strict=True)]
        piece = slab_shape(level.shape, unit, int(PIECE_CELLS / 2 / math.prod(self.factors)))
        for part in regions(level.shape, piece):
            edges = [
                self._edges(axis)[outer.start + inner.start : outer.start + inner.stop + 1]
                for axis, (outer, inner) in enumerate(zip(region, part, strict=True))
            ]
            values = self.finer[tuple(slice(math.floor(e[0]), math.ceil(e[-1])) for e in edges)]
            if (means := only_cell(values)) is None:
                means = _block_means(values, edges, self.missing)
            level[part] = means if self.dtype.kind == "f" else np.rint(means)
        return level

    def _edges(self, axis: int) -> NDArray[np.float64]:
        edges = np.round(np.arange(self.shape[axis] + 1.0) * self.factors[axis], 9)
        return np.asarray(np.minimum(edges, self.finer.shape[axis]))


def _block_means(values: NDArray[Any], edges: Sequence[Any], missing: float | None) -> Any:
    known = ~np.isnan(values) if missing is None else ~np.isnan(values) & (values != missing)
    total, count = np.where(known, values, 0), known
    for axis, bounds in enumerate(edges):
        if len(bounds) <= total.shape[axis]:
            total, count = (_sums(v, bounds - math.floor(bounds[0]), axis) for v in (total, count))
    holes = np.full(total.shape, np.nan if missing is None else float(missing))
    return np.divide(total, count, out=holes, where=count > 1e-6)


def _sums(values: NDArray[Any], bounds: NDArray[np.float64], axis: int) -> Any:
    """Between each bound and the next. A cell that a bound cuts is shared out."""
    cells = bounds.astype(np.intp)
    within = values[(*[slice(None)] * axis, slice(cells[-1]))]
    sums = np.add.reduceat(within, cells[:-1], axis, dtype=np.float64)
    if (shares := bounds - cells).any():
        shares = shares.reshape(-1, *[1] * (values.ndim - 1 - axis))
        sums += np.diff(values.take(cells, axis, mode="clip") * shares, axis=axis)
    return sums


def factor(fine: int, coarse: int, stated: float) -> float:
    """How many of ``fine`` cells make one of ``coarse``.

    Writers round odd lengths up or down, and state either the whole factor or the ratio of the
    lengths, so the whole factor nearest to ``stated`` is taken whenever it explains the lengths.
    """
    for whole in (round(stated), round(fine / coarse)):
        if whole >= 1 and coarse in (fine // whole, math.ceil(fine / whole)):
            return whole
    return fine / coarse
