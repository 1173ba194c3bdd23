"""Storing a result in the user's dtype: round, clip, never wrap, and count the clipped cells."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.engine.graph.windows import Chunks, Region
from sandwich_dask.errors import InputError
from sandwich_dask.jobs.resume.inventory import digest
from sandwich_dask.maths.linalg.flat import only_cell
from sandwich_dask.models.grid.posed import Posed
from sandwich_dask.models.grid.result.finish import Finish
from sandwich_dask.storage.location import Location


def parse_dtype(dtype: Any) -> np.dtype[Any]:
    try:
        parsed: np.dtype[Any] = np.dtype(dtype)
        if parsed.kind in "iuf" and parsed.itemsize <= 8:
            return parsed.newbyteorder("=")
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(f"dtype is {dtype!r}. Give an integer or float type, as in 'uint16'.")


def no_room_for_holes(dtype: np.dtype[Any]) -> InputError:
    return InputError(
        f"The result has missing cells, which dtype {dtype} cannot hold. "
        "Use fill=True (--fill) to store the surface there, --outside zero with a mask, or a "
        "float dtype."
    )


def hole_value(dtype: str | None, posed: Posed, declared: float | None) -> float | None:
    """The number that marks a result's missing cells, if one does. Refuses one that cannot."""
    finish, options = posed.finish, posed.problem.options
    kind = np.dtype(dtype or float)
    fixed = [finish.outside] if isinstance(finish.outside, float) else []
    for value in filter(math.isfinite, (*finish.marks, *fixed)):
        if not _holds(kind, value):
            raise InputError(
                f"Some cells are to hold {value:g}, which dtype {dtype} cannot. Give another."
            )
    if kind.kind == "f" and declared is not None:  # the file's own holes are NaN, and stay holes
        return declared if declared in finish.marks else None
    if finish.marks or kind.kind == "f":
        return next(iter(finish.marks), None)
    if declared is not None and _holds(kind, declared) and not options.fill:
        return declared
    left_open = options.mask is not None and finish.outside is None and not options.fill
    if left_open or any(map(math.isnan, fixed)):
        raise no_room_for_holes(kind)
    return None


def clear_of_hole(finish: Finish, dtype: str | None, hole: float | None) -> Finish:
    """With limits just inside an integer ``hole``, so that a clipped cell is not taken for one."""
    if dtype is None or np.dtype(dtype).kind == "f" or hole is None:
        return finish
    low, high = finish.clip
    low = math.nextafter(hole, math.inf) if low == hole else low
    high = math.nextafter(hole, -math.inf) if high == hole else high
    return replace(finish, clip=(low, high))


def _holds(dtype: np.dtype[Any], value: float) -> bool:
    if dtype.kind == "f":
        return abs(value) <= float(np.finfo(dtype).max)
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def convert(
    block: NDArray[Any], dtype: np.dtype[Any], hole: float | None = None
) -> tuple[NDArray[Any], int]:
    """``block`` as ``dtype``, with halves rounded to even, and the number of cells clipped.

    In an integer type NaN becomes ``hole``, and a cell that would round to that is moved off it.
    """
    if hole is not None and dtype.kind != "f":
        known = np.where(np.isnan(block), hole, block)
        converted, clipped = convert(known, dtype)
        taken = (converted == hole) & (known != hole)
        up = ((block[taken] > hole) | (hole == np.iinfo(dtype).min)) & (hole != np.iinfo(dtype).max)
        converted[taken] = np.where(up, int(hole) + 1, int(hole) - 1)
        return converted, clipped
    if dtype.kind == "f":
        low, high = np.finfo(dtype).min, np.finfo(dtype).max
        if dtype.itemsize >= block.dtype.itemsize:
            return block.astype(dtype, copy=False), 0
        above = block > high
    else:
        if np.isnan(block.min(initial=0)):
            raise no_room_for_holes(dtype)
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        block = np.rint(block)
        # A float cannot hold the largest wide integer, but does hold the power of two after it.
        above = block >= float(high + 1)
    below = block < low
    with np.errstate(invalid="ignore", over="ignore"):
        converted = block.astype(dtype)
    converted[below], converted[above] = low, high
    return converted, int(np.count_nonzero(below) + np.count_nonzero(above))


class Counts:
    """Numbers that tasks leave, one set a block, as the names of empty files under ``notes``.

    So their totals are right however often a block is computed, and by whichever attempt.
    """

    def __init__(self, notes: Location, chunks: Chunks) -> None:
        self._notes = notes.child(digest(chunks)[:16])

    def leave(self, block: Sequence[int], numbers: Sequence[float]) -> None:
        name = "_".join([".".join(map(str, block)), *map(str, numbers)])
        self._notes.child(name).write_bytes(b"")

    def leave_at(self, region: Region, numbers: Sequence[float]) -> None:
        self.leave([part.start for part in region], numbers)

    def gathered(self) -> list[list[float]]:
        names = (entry.key.split("_") for entry in self._notes.scan() if entry.key[0] != ".")
        return list({block: [*map(float, numbers)] for block, *numbers in names}.values())


def rounded(data: da.Array, dtype: np.dtype[Any], hole: float | None, counts: Counts) -> da.Array:
    """``data`` in ``dtype``, lazily. ``counts`` gets the number of cells clipped."""
    meta = np.empty((0,) * data.ndim, dtype)
    convert_block = _ConvertBlock(dtype, hole, counts)
    lazy: da.Array = da.map_blocks(convert_block, data, name=f"round-{uuid.uuid4().hex}", meta=meta)
    return lazy


@dataclass(frozen=True, eq=False)
class _ConvertBlock:
    dtype: np.dtype[Any]
    hole: float | None
    counts: Counts

    def __call__(self, block: NDArray[Any], block_id: tuple[int, ...] = ()) -> NDArray[Any]:
        cell = only_cell(block)
        converted, clipped = convert(block if cell is None else cell, self.dtype, self.hole)
        if cell is not None:
            converted, clipped = np.broadcast_to(converted, block.shape), clipped * block.size
        if clipped:
            self.counts.leave(block_id, [clipped])
        return converted
