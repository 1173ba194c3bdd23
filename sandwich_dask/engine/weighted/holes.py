"""Which cells are missing, at one bit a cell.

Bits are packed along one axis, each at its place in the whole array. Chunks that share a byte
set different bits of it, so a ``Cover`` adds them up, and cuts them anew for any other chunks.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.blocks import BlockFunction
from sandwich_dask.engine.graph.chunked import as_dask, handing_over, map_located
from sandwich_dask.engine.graph.windows import Chunks, Cover, Ranges, Region, ranges_of, whole
from sandwich_dask.engine.passes.reconstruct import from_window, reconstruct, windows_under
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.maths.linalg.band import AnyArray, Band
from sandwich_dask.maths.linalg.flat import flat


def packed_axis(shape: Sequence[int]) -> int:
    """The last axis, which is the fastest, unless it is so short that padding would tell."""
    return max(k for k, n in enumerate(shape) if n >= min(32, max(shape)))


def byte_ranges(chunks: Chunks) -> tuple[Ranges, ...]:
    """Where each chunk's bytes lie."""
    ranges, axis = list(map(ranges_of, chunks)), packed_axis(list(map(sum, chunks)))
    ranges[axis] = tuple((start // 8, -(-stop // 8)) for start, stop in ranges[axis])
    return tuple(ranges)


def pack(flags: AnyArray, region: Region, axis: int) -> AnyArray:
    if skipped := region[axis].start % 8:
        flags = np.pad(flags, [(skipped * (k == axis), 0) for k in range(flags.ndim)])
    return np.packbits(flags, axis)


def unpack(packed: AnyArray, region: Region, axis: int) -> AnyArray:
    skipped, length = region[axis].start % 8, region[axis].stop - region[axis].start
    flags = np.unpackbits(packed.astype(np.uint8, copy=False), axis).view(bool)
    return flags[(slice(None),) * axis + (slice(skipped, skipped + length),)]


def joined_bits(boxes: Any, chunks: Chunks) -> Any:
    """Lazily, the chunks' bytes as one array."""
    ranges = byte_ranges(chunks)
    apart = [ranges_of(np.diff(sorted({0, *(b for _, b in spans)})).tolist()) for spans in ranges]
    return Cover(boxes, ranges).recut("holes", apart).boxes


def blank(values: Any, holes: Any) -> Any:
    """``values``, on the whole grid, with NaN at the holes; lazy if they are."""
    if isinstance(values, np.ndarray):
        return blank_at(values, holes, whole(values), values.shape)
    return _around(holes, _as_it_is, values, values.chunks, values.dtype)


def reconstruct_around(
    holes: Any, coefficients: Any, bands: Mapping[int, Band], chunks: Chunks | None, dtype: Any
) -> Any:
    """``blank`` of ``reconstruct``, with no work for a chunk that is all holes."""
    if chunks is None:
        return blank(reconstruct(coefficients, bands, None, dtype), holes)
    make = functools.partial(from_window, bands, dtype)
    return _around(holes, make, windows_under(coefficients, bands, chunks), chunks, dtype)


def _around(holes: Any, make: BlockFunction, blocks: Any, chunks: Chunks, dtype: Any) -> Any:
    if isinstance(holes, np.ndarray):
        holes = as_dask(holes, tuple((n,) for n in holes.shape))
    cut = Cover.of(holes).recut("holes", byte_ranges(chunks)).boxes
    function = functools.partial(
        _made, make, handing_over(), packed_axis(list(map(sum, chunks))), dtype
    )
    return map_located("blank", function, blocks, cut, at=chunks, chunks=chunks, dtype=dtype)


def _made(
    make: BlockFunction,
    hand_over: Callable[[AnyArray], AnyArray],
    axis: int,
    dtype: Any,
    region: Region,
    block: Any,
    packed: AnyArray,
) -> AnyArray:
    if packed.all() and (flags := unpack(packed, region, axis)).all():
        return hand_over(flat(np.nan, flags.shape, dtype))
    return _blank(axis, region, make(region, block), packed)


def _as_it_is(region: Region, block: AnyArray) -> AnyArray:
    return block


def blank_at(values: AnyArray, holes: Any, region: Region, shape: Sequence[int]) -> AnyArray:
    """Now, the values at one region of a grid of ``shape``, with NaN at the holes."""
    axis = packed_axis(shape)
    part = list(region)
    part[axis] = slice(region[axis].start // 8, -(-region[axis].stop // 8))
    packed = holes[tuple(part)]
    packed = packed if isinstance(packed, np.ndarray) else compute(packed)[0]
    return _blank(axis, region, values, packed)


def _blank(axis: int, region: Region, values: AnyArray, packed: AnyArray) -> AnyArray:
    if not packed.any():
        return values
    # Arithmetic on the bits has no branch to mispredict, which makes np.where slow on speckle.
    # All the NaN get the same bits, or they would not compress.
    kind, flags = np.dtype(f"u{values.itemsize}"), unpack(packed, region, axis)
    marks = values.view(kind) * ~flags
    marks |= flags * np.array(np.nan, values.dtype).view(kind)
    return np.asarray(marks.view(values.dtype))
