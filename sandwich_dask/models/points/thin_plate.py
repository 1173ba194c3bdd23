"""``fit_points(method="thin-plate")``: its limits, and its rows in memory."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.windows import Chunks
from sandwich_dask.engine.points.rows import RowFunction, floats
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.thin_plate import ThinPlate, fit_thin_plate, polynomial_count
from sandwich_dask.models.inputs.arguments import whole_number
from sandwich_dask.models.inputs.tables import frozen
from sandwich_dask.models.points.fit import PointFit

MOST_EXACT = 5000  # rows: the time goes as their cube, and the memory as their square
MOST_LOW_RANK = 1_000_000
MOST_RANK = 2500
_MOST_ORDER = 8


@dataclass(frozen=True, eq=False)
class _Surface:
    solved: ThinPlate
    lam: float
    rss: float
    edf: float
    reach: None = None

    @property
    def values(self) -> RowFunction:
        return self.solved.plate  # leaves the n x n modes out of a graph

    @property
    def variance(self) -> RowFunction:
        return self.solved.variance

    def effects(self) -> tuple[FloatArray, FloatArray]:
        return self.solved.effects()

    def on_grid(self, samples: Sequence[FloatArray], chunks: Chunks) -> None:
        return None

    def describe(self) -> str:
        frame, parts = self.solved.plate.frame, self.solved.decomposition
        rank = len(parts.strengths) + len(parts.triangle) - len(frame.levels)
        covariates = f", {len(frame.levels)} covariate(s)" if len(frame.levels) else ""
        return f"order {frame.order}, {'exact' if parts.exact else f'rank {rank}'}{covariates}"


def fit_plate(
    x: Any, y: Any, covariates: Any, order: Any, rank: Any, lam: Any, criterion: Criterion
) -> PointFit:
    """Check the options and the size, then read the tables into memory and fit them."""
    n, d = x.shape
    least = d // 2 + 1
    if least > _MOST_ORDER:
        raise InputError(f"x has shape {x.shape}. Give one point a row, in at most 15 columns.")
    if order is None:
        order = max(2, least)
    order = whole_number(
        order, f"order, which must exceed half of {d} columns,", least, _MOST_ORDER
    )
    polynomials = polynomial_count(d, order)
    if rank is not None:
        rank = whole_number(rank, "rank", polynomials + 1, MOST_RANK)
    if lam is not None and (
        isinstance(lam, bool) or not isinstance(lam, numbers.Real) or not 0 <= float(lam) < math.inf
    ):
        raise InputError(f"lam is {lam!r}. Give one finite number that is not negative, or None.")
    _require_small(n, rank)

    tables = [x, y] if covariates is None else [x, y, covariates]
    table = frozen(np.hstack([floats(part) for part in compute(*tables, label="read")]))
    good = table[np.isfinite(table).all(axis=1)]
    needed = polynomials + table.shape[1] - d
    if len(good) < needed:
        raise InputError(
            f"{len(good)} of the {n} rows are complete, but a thin plate of order {order} in "
            f"{d}-D needs {needed} here. Give more points, one a row, or a lower order."
        )
    lam = None if lam is None else float(lam)
    solved = fit_thin_plate(good[:, :d], good[:, d], good[:, d + 1 :], order, rank, lam, criterion)
    return PointFit(
        "thin-plate",
        len(good),
        n - len(good),
        _Surface(solved, solved.lam, solved.rss, solved.edf),
        table[:, :d] if isinstance(x, np.ndarray) else x,
        None if covariates is None else table[:, d + 1 :],
    )


def _require_small(n: int, rank: int | None) -> None:
    if rank is None and n > MOST_EXACT:
        raise InputError(
            f"The exact thin plate takes at most {MOST_EXACT:,} points, and x has {n:,}. Give a "
            f'rank, such as rank=200, for up to {MOST_LOW_RANK:,}, or use method="binned".'
        )
    if n > MOST_LOW_RANK:
        raise InputError(
            f"The low-rank thin plate takes at most {MOST_LOW_RANK:,} points, and x has {n:,}. "
            'Use method="binned".'
        )
