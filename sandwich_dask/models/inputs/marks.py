"""Values that mark missing cells."""

import functools
import numbers
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.linalg.flat import cellwise
from sandwich_dask.models.inputs.arguments import output_dtype

Marks = tuple[float, ...]


def parse_marks(missing: Any) -> Marks:
    """NaN and the infinities are dropped, since they are missing anyway."""
    given = np.ravel([] if missing is None else [*missing] if isinstance(missing, set) else missing)
    if not all(isinstance(value, numbers.Real) for value in given):
        raise InputError(f"missing is {missing!r}. Give a number, or a list of them.")
    return tuple(float(value) for value in given if np.isfinite(value))


def is_marked(block: AnyArray, marks: Marks) -> AnyArray:
    values = np.ma.getdata(block)
    found = np.zeros(values.shape, bool)
    with np.errstate(over="ignore"):
        for mark in marks:
            found |= values == mark  # NumPy rounds the mark to a float array's own precision
            if values.dtype.kind == "f" and float(np.float32(mark)) != mark:
                found |= values == np.float32(mark)  # the data was once in single precision
    return found


def blanked(array: Any, marks: Marks) -> Any:
    """``array`` with NaN for each mark. A lazy one stays unread, and one in memory is copied."""
    if not marks:
        return array
    if isinstance(array, np.ndarray):
        return _blank(array, marks)
    dtype = output_dtype(array.dtype)
    if isinstance(array, da.Array):
        return array.map_blocks(_blank_chunk, marks, meta=np.empty((0,) * array.ndim, dtype))
    chunks = getattr(array, "shards", None) or array.chunks
    return _Blanked(array, marks, tuple(array.shape), len(array.shape), dtype, chunks)


def _blank_chunk(block: AnyArray, marks: Marks) -> AnyArray:
    return cellwise(functools.partial(_blank, marks=marks), block)


def _blank(block: AnyArray, marks: Marks) -> AnyArray:
    values = np.array(np.ma.getdata(block), output_dtype(block.dtype))
    values[is_marked(block, marks) | np.ma.getmask(block)] = np.nan
    return values


@dataclass(frozen=True, eq=False)
class _Blanked:
    stored: Any
    marks: Marks
    shape: tuple[int, ...]
    ndim: int
    dtype: np.dtype[Any]
    chunks: Any

    def __getitem__(self, region: Any) -> AnyArray:
        return _blank_chunk(self.stored[region], self.marks)
