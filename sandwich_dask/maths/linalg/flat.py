"""Flat blocks: one value throughout, as in a chunk that was never written.

They are kept as one cell with strides of zero, so they take no memory and are known at a glance.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray


def flat(value: Any, shape: Sequence[int], dtype: Any) -> AnyArray:
    """It is read-only."""
    return np.broadcast_to(np.asarray(value, dtype), shape)


def unrepeated(block: AnyArray) -> AnyArray:
    """A view with length 1 along the axes that ``block`` was broadcast along."""
    return block[(*(slice(None) if step else slice(1) for step in block.strides), ...)]


def only_cell(block: Any) -> AnyArray | None:
    """A copy of the first cell, with all the axes, if every other cell has the same bits."""
    if type(block) is not np.ndarray or block.dtype.kind not in "biuf" or block.itemsize > 8:
        return None
    if not (block.size and block.ndim):
        return None
    bits = unrepeated(block).view(f"u{block.itemsize}")
    first = bits[(slice(1),) * bits.ndim]
    some = bits[tuple(slice(None, None, max(n // 4, 1)) for n in bits.shape)]
    if (some != first).any() or bits.min() != bits.max():
        return None
    return first.view(block.dtype).copy()


def cellwise(function: Callable[[AnyArray], AnyArray], block: AnyArray) -> AnyArray:
    """``function(block)``, for a function that treats each cell alone and alike."""
    cell = only_cell(block)
    return function(block) if cell is None else np.broadcast_to(function(cell), block.shape)


def tiled(
    shape: Sequence[int], dtype: Any, parts: Iterable[tuple[tuple[slice, ...], AnyArray]]
) -> AnyArray:
    """The block that ``parts`` cover, each at its region. It is flat if they are, and alike."""
    alike: list[tuple[slice, ...]] = []
    out, value = None, np.zeros((), dtype)
    for region, part in parts:
        if out is None:
            if (cell := unrepeated(part)).size == 1:
                cell = cell.astype(dtype).reshape(())
                if not alike or cell.tobytes() == value.tobytes():
                    alike.append(region)
                    value = cell
                    continue
            out = np.empty(shape, dtype)
            for earlier in alike:
                out[earlier] = value
        out[region] = part
    return flat(value, shape, dtype) if out is None else out
