"""Storing a result in the user's dtype: round, clip, never wrap, and count the clipped cells."""

import uuid
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.jobs.resume.inventory import digest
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
        "Use fill=True (--fill) to store the surface there, or a float dtype."
    )


def convert(block: NDArray[Any], dtype: np.dtype[Any]) -> tuple[NDArray[Any], int]:
    """``block`` as ``dtype``, with halves rounded to even, and the number of cells clipped."""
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


class Rounded:
    """A lazy result in ``dtype``.

    Each task leaves its count as the name of an empty file under ``notes``. So the total is right
    however often a block is computed, and whichever attempt at the job computed it.
    """

    def __init__(self, data: da.Array, dtype: np.dtype[Any], notes: Location) -> None:
        self._notes = notes.child(digest(data.chunks)[:16])
        self.data: da.Array = da.map_blocks(
            _ConvertBlock(dtype, self._notes),
            data,
            name=f"round-{uuid.uuid4().hex}",
            meta=np.empty((0,) * data.ndim, dtype),
        )

    def clipped(self) -> int:
        """The number of cells clipped, once ``data`` has been written."""
        names = (entry.key for entry in self._notes.scan() if not entry.key.startswith("."))
        return sum(map(int, dict(name.split("_") for name in names).values()))


@dataclass(frozen=True, eq=False)
class _ConvertBlock:
    dtype: np.dtype[Any]
    notes: Location

    def __call__(self, block: NDArray[Any], block_id: tuple[int, ...] = ()) -> NDArray[Any]:
        converted, clipped = convert(block, self.dtype)
        if clipped:
            self.notes.child(f"{'.'.join(map(str, block_id))}_{clipped}").write_bytes(b"")
        return converted
