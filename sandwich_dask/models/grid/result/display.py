"""A fit's summary, as JSON, text and HTML."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.pspline import response
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.models.grid.result.solution import Grid, Solution

_COLUMNS = ("basis", "knots", "degree", "penalty_order", "period", "lam", "axis_edf", "fwhm")


def summary(
    grid: Grid,
    solution: Solution,
    criterion: Criterion,
    widths: Sequence[FloatArray],
    statistics: Mapping[str, FloatArray],
) -> dict[str, Any]:
    names = [str(grid.dimensions.name(k)) for k in grid.positions]
    axes, lams = grid.axes, list(np.moveaxis(solution.lam, -1, 0))
    by_axis: dict[str, Any] = {
        "basis": [axis.kind for axis in axes],
        "knots": [axis.knots for axis in axes],
        "degree": [axis.degree for axis in axes],
        "penalty_order": [axis.penalty_order for axis in axes],
        "period": [axis.period for axis in axes],
        "lam": map(_finite, lams),
        "axis_edf": [_finite(response.edf(a, lam)) for a, lam in zip(axes, lams, strict=True)],
        "fwhm": map(_finite, widths),
    }
    overall = {"edf": solution.edf, "rss": solution.rss, **statistics, "cells": solution.cells}
    return {
        "shape": list(grid.shape),
        "dims": names,
        "per": [str(grid.dimensions.name(k)) for k in grid.per],
        "path": "global" if solution.source is None else "local",
        "criterion": criterion.name,
        "inflation": criterion.inflation,
        **{key: dict(zip(names, values, strict=True)) for key, values in by_axis.items()},
        **{key: _finite(values) for key, values in overall.items()},
    }


def as_text(summary: Mapping[str, Any]) -> str:
    title, rows, footer = _table(summary)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)).rstrip()
        for row in rows
    ]
    return "\n  ".join([title, *lines, footer])


def as_html(summary: Mapping[str, Any]) -> str:
    title, (head, *rows), footer = _table(summary)

    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return (
        f"<div><p><strong>{html.escape(title)}</strong></p><table><thead>{line(head, 'th')}</thead>"
        f"<tbody>{body}</tbody></table><p>{html.escape(footer)}</p></div>"
    )


def _table(summary: Mapping[str, Any]) -> tuple[str, list[list[str]], str]:
    title = f"Sandwich fit of {' x '.join(map(str, summary['shape']))}"
    if summary["per"]:
        title += f", per {', '.join(summary['per'])}"
    if summary.get("path") == "local":
        title += ", solved locally"
    columns = [c for c in _COLUMNS if c != "period" or any(summary[c].values())]
    rows = [["axis", *(column.removeprefix("axis_") for column in columns)]]
    rows += [[name, *(_cell(summary[c][name]) for c in columns)] for name in summary["dims"]]
    footer = ", ".join(f"{key} {_cell(summary[key])}" for key in ("edf", "sigma", "gcv"))
    return title, rows, footer


def _cell(value: Any) -> str:
    if isinstance(value, str | int):
        return str(value)
    values = np.array(value, dtype=float)
    if np.isnan(values).all():
        return "-"
    low, high = (
        f"{x:,.0f}" if 1e4 <= x < 1e9 else f"{x:.4g}"
        for x in (np.nanmin(values), np.nanmax(values))
    )
    return low if low == high else f"{low} to {high}"


def _finite(values: Any) -> Any:
    if np.ndim(values):
        return [_finite(value) for value in values]
    return float(values) if math.isfinite(values) else None
