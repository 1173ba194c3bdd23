"""Reading points, responses and covariates as users give them."""

from typing import Any

import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, chunks_of
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.models.inputs.arguments import as_array


def as_table(values: Any, label: str, rows: int | None = None, columns: int | None = None) -> Any:
    """An (n, columns) NumPy or dask array, one point a row. A vector is one column."""
    table = as_array(values, label)
    given = table.shape
    if (chunks := chunks_of(table)) is not None:
        table = as_dask(table, chunks)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or rows not in (None, len(table)) or columns not in (None, table.shape[1]):
        n = "n" if rows is None else rows
        wanted = f"({n},)" if columns == 1 else f"({n}, {columns or 'columns'})"
        raise InputError(f"{label} has shape {given}. Give shape {wanted}, with one point a row.")
    return table


def frozen(values: Any) -> FloatArray:
    """A read-only copy, for a result to hold."""
    copy = np.array(values, dtype=np.float64)
    copy.flags.writeable = False
    return copy
