"""Smooth one file or store into another."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sandwich_dask.jobs.report import Report

PathOrURL = str | os.PathLike[str]


def smooth_store(
    source: PathOrURL,
    target: PathOrURL,
    *,
    var: str | Sequence[str] | None = None,
    dim: str | Sequence[str] | None = None,
    axis: int | Sequence[int] | None = None,
    coords: Any = None,
    knots: Any = None,
    degree: Any = 3,
    penalty_order: Any = 2,
    basis: Any = None,
    period: Any = None,
    lam: Any = None,
    edf: Any = None,
    fwhm: Any = None,
    criterion: str = "gcv",
    inflation: float = 1.0,
    mask: Any = None,
    weights: Any = None,
    robust: bool = False,
    fill: bool = False,
    per: str | int | Sequence[str | int] | None = None,
    dtype: Any = None,
    standard_error: bool = False,
    derivative: Any = None,
    save_fit: PathOrURL | None = None,
    plot: PathOrURL | None = None,
    report: PathOrURL | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    memory_limit: int | str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Report:
    """Smooth ``source`` into ``target``."""
    raise NotImplementedError
