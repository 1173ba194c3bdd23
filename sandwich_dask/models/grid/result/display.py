"""A fit's summary, as JSON, text and HTML."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.noise.record import CORRELATED
from sandwich_dask.maths.noise.slices import NoiseBySlice
from sandwich_dask.maths.pspline import response
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.models.grid.result.solution import Grid, Solution
from sandwich_dask.options.units import unit as unit_named

_COLUMNS = ("basis", "knots", "degree", "penalty_order", "period", "lam", "axis_edf", "fwhm")
_TIMES = ("y", "d", "h", "min")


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
        **of_grid(grid),
        "path": "global" if solution.source is None else "local",
        "criterion": criterion.name,
        "inflation": criterion.inflation,
        **{key: dict(zip(names, values, strict=True)) for key, values in by_axis.items()},
        **{key: _finite(values) for key, values in overall.items()},
        "noise": of_noise(solution.noises, names) | {"unequal": solution.levels is not None},
    }


def of_grid(grid: Grid) -> dict[str, Any]:
    """What every method's summary starts with. ``units`` are those of widths and periods."""
    names = [str(grid.dimensions.name(k)) for k in grid.positions]
    units = ("s" if scale.is_time else scale.unit for scale in grid.scales)
    return {
        "shape": list(grid.shape),
        "dims": names,
        "per": [str(grid.dimensions.name(k)) for k in grid.per],
        "units": dict(zip(names, units, strict=True)),
        "calendar": next((scale.calendar for scale in grid.scales if scale.calendar), None),
    }


def of_noise(noise: NoiseBySlice, names: Sequence[str]) -> dict[str, Any]:
    """Its entry in a summary. With ``per``, each value is a list over the slices."""
    return {
        "kind": noise.kind.tolist(),
        "sd": _finite(noise.sd),
        "correlation": {name: _finite(r) for name, r in noise.named(names).correlation.items()},
        "unclear": np.reshape([one.unclear for one in noise.flat], noise.shape).tolist(),
    }


def noise_line(noise: Mapping[str, Any]) -> str:
    """What ``of_noise`` gave, in words."""
    kinds = np.unique(noise["kind"]).tolist()
    line = f"noise: {' or '.join(kinds)}, sd {_cell(noise['sd'])}"
    if CORRELATED in kinds:
        pairs = noise["correlation"].items()
        line += "; lag-one correlation " + ", ".join(
            f"{k} {_cell(np.round(r, 2))}" for k, r in pairs
        )
    if noise.get("unequal"):
        line += "; it differs between slices, and per would smooth each by its own"
    if np.any(noise["unclear"]):
        line += "; white is assumed, as the evidence is unclear (noise='correlated' overrides)"
    return line


def as_text(summary: Mapping[str, Any]) -> str:
    title, rows, footer = _table(summary)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)).rstrip()
        for row in rows
    ]
    return "\n  ".join([title, *lines, *footer])


def as_html(summary: Mapping[str, Any]) -> str:
    title, rows, footer = _table(summary)

    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head = "".join(line(row, "th") for row in rows[:1])
    body = "".join(line(row, "td") for row in rows[1:])
    return (
        f"<div><p><strong>{html.escape(title)}</strong></p><table><thead>{head}</thead>"
        f"<tbody>{body}</tbody></table><p>{'<br>'.join(map(html.escape, footer))}</p></div>"
    )


def _table(summary: Mapping[str, Any]) -> tuple[str, list[list[str]], list[str]]:
    spline = "lam" in summary
    title = "Sandwich fit" if spline else f"{summary['method'].capitalize()} filter"
    title += f" of {' x '.join(map(str, summary['shape']))}"
    if summary["per"]:
        title += f", per {', '.join(summary['per'])}"
    if summary.get("path") == "local":
        title += ", solved locally"
    columns = [c for c in _COLUMNS if c in summary and (c != "period" or any(summary[c].values()))]
    rows = [["axis", *(column.removeprefix("axis_") for column in columns)]]
    for name in summary["dims"]:
        units = dict.fromkeys(("period", "fwhm"), summary.get("units", {}).get(name))
        cells = (_measure(summary[c][name], units.get(c), summary.get("calendar")) for c in columns)
        rows.append([name, *cells])
    footer = [
        ", ".join(f"{key} {_cell(summary[key])}" for key in ("edf", "sigma", "gcv") if spline)
    ] * spline
    if summary.get("used") == "sandwich":
        footer.append("method 'adaptive' used the spline, which errs less on this array")
    if "noise" in summary:
        footer.append(noise_line(summary["noise"]))
    if better := summary.get("suggested_method"):
        footer.append(f"--method {better} would probably leave clearly less error: it keeps edges")
    return title, rows if columns else [], footer


def _measure(value: Any, unit: str | None, calendar: str | None) -> str:
    """With its unit, if it has one. A time takes the longest unit that suits it."""
    if not unit or _cell(value) == "-":
        return _cell(value)
    values = np.array(value, dtype=float)
    if unit == "s":
        sizes = {name: known.size for name in _TIMES if (known := unit_named(name, calendar))}
        unit = next((name for name, size in sizes.items() if np.nanmax(values) >= 2 * size), "s")
        values = values / sizes.get(unit, 1)
    return f"{_cell(values)} {unit}"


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
