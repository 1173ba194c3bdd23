"""The picture by which to judge a fit."""

import importlib.util
import os
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.models.grid.result import surface
from sandwich_dask.models.grid.result.solution import Grid, Solution
from sandwich_dask.models.inputs.arguments import as_array

_MOST_CELLS = 2**20  # a larger slice is cropped to its middle


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("Plots need the package matplotlib. Install it, or the extra 'plot'.")


def draw(
    grid: Grid,
    solution: Solution,
    criterion: Criterion,
    data: Any,
    path: str | os.PathLike[str] | None,
) -> Any:
    """One row for each central slice, then the criterion along each axis."""
    require_matplotlib()
    import matplotlib
    from matplotlib.figure import Figure

    names = grid.dimensions.names
    if names is not None and set(getattr(data, "dims", ())) == set(names):
        data = data.transpose(*names)
    if data is not None and (data := as_array(data, "data")).shape != grid.shape:
        raise InputError(
            f"data has shape {data.shape}. Give the array that was fitted, {grid.shape}."
        )
    # The longest axis is in every plane, so that each axis is seen against it.
    *others, across = sorted(grid.positions, key=lambda k: (grid.shape[k], k))
    planes = [tuple(sorted((k, across))) for k in others[::-1] if grid.shape[k] > 1] or [(across,)]
    # Names are the user's text, and not TeX.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):
        figure: Any = Figure(figsize=(12, 3.2 * len(planes) + 2.8), layout="constrained")
        *rows, last = figure.subfigures(len(planes) + 1, height_ratios=[3.2] * len(planes) + [2.8])
        correlations: dict[int, float] = {}
        for row, plane in zip(rows, planes, strict=True):
            region = _central(grid, plane)
            observed, fitted = _read(grid, solution, data, region, plane)
            _draw_slice(row, grid, plane, region, observed, fitted)
            if observed is not None:
                for i, k in enumerate(plane):
                    correlations.setdefault(k, lag_one(observed - fitted, i))
        _draw_criterion(last, grid, solution, criterion, correlations)
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(path, dpi=100)
    return figure


def lag_one(residuals: FloatArray, axis: int) -> float:
    """The correlation of neighbours along ``axis``, over the pairs that are finite."""
    lines = np.moveaxis(residuals, axis, 0)
    both = np.isfinite(lines[1:]) & np.isfinite(lines[:-1])
    left, right = lines[:-1][both], lines[1:][both]
    norm = np.sqrt((left @ left) * (right @ right))
    return float(left @ right / norm) if norm else np.nan


def _central(grid: Grid, plane: tuple[int, ...]) -> tuple[slice, ...]:
    most = round(_MOST_CELLS ** (1 / len(plane)))
    lengths = [min(n, most) if k in plane else 1 for k, n in enumerate(grid.shape)]
    starts = [n // 2 - length // 2 for n, length in zip(grid.shape, lengths, strict=True)]
    return tuple(slice(start, start + n) for start, n in zip(starts, lengths, strict=True))


def _read(
    grid: Grid, solution: Solution, data: Any, region: tuple[slice, ...], plane: tuple[int, ...]
) -> tuple[FloatArray | None, FloatArray]:
    shape = [region[k].stop - region[k].start for k in plane]

    def now(values: Any) -> FloatArray:
        values = compute(values)[0] if isinstance(values, da.Array) else values
        values = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan).reshape(shape)
        return np.where(np.isfinite(values), values, np.nan)

    fitted = now(surface.fitted_at(grid, solution, region))
    return None if data is None else now(data[region]), fitted


def _draw_slice(
    row: Any,
    grid: Grid,
    plane: tuple[int, ...],
    region: tuple[slice, ...],
    observed: FloatArray | None,
    fitted: FloatArray,
) -> None:
    panels = {"fit": fitted}
    if observed is not None:
        panels = {"data": observed, "fit": fitted, "residual": observed - fitted}
    held = [f"{_name(grid, k)} = {part.start}" for k, part in enumerate(region) if k not in plane]
    low, high = _limits(fitted if observed is None else observed)
    for ax, (title, values) in zip(
        row.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        ax.set_title(f"{title} at {', '.join(held)}" if held else title)
        ax.set_xlabel(f"{_name(grid, plane[-1])} (index)")
        across = region[plane[-1]]
        if len(plane) == 1:
            ax.plot(np.arange(across.start, across.stop), values, linewidth=0.8)
            continue
        ax.set_ylabel(f"{_name(grid, plane[0])} (index)")
        down = region[plane[0]]
        extent = np.array([across.start, across.stop, down.start, down.stop]) - 0.5
        colours: dict[str, Any] = {"cmap": "gray", "vmin": low, "vmax": high}
        if title == "residual":
            reach = _limits(np.abs(values))[1]
            colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        ax.set_facecolor("tan")  # shows through missing cells
        image = ax.imshow(values, origin="lower", aspect="auto", extent=extent, **colours)
        row.colorbar(image, ax=ax)


def _draw_criterion(
    row: Any, grid: Grid, solution: Solution, criterion: Criterion, correlations: dict[int, float]
) -> None:
    middle = tuple(n // 2 for n in grid.slices)
    axes = row.subplots(1, len(grid.axes), squeeze=False)[0]
    axes[0].set_ylabel(criterion.rule.label)
    for i, (ax, k) in enumerate(zip(axes, grid.positions, strict=True)):
        lam, (lams, scores) = solution.lam[middle][i], solution.profiles[middle][i]
        title = f"{_name(grid, k)}: lam {lam:.3g}"
        if np.isfinite(correlations.get(k, np.nan)):
            title += f"\nresiduals' lag-one corr. {correlations[k]:+.2f}"
        ax.set(title=title, xlabel="log10 lam")
        known = np.isfinite(scores)
        if known.sum() < 2 or np.ptp(lams[known]) == 0:
            ax.set(xticks=[], yticks=[])
            continue
        ax.plot(np.log10(lams[known]), scores[known])
        if lam > 0:
            ax.axvline(np.log10(lam), color="C3", linestyle="--")


def _limits(values: FloatArray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if len(finite) else (0.0, 1.0)
    return float(low), float(high if high > low else low + 1)


def _name(grid: Grid, position: int) -> str:
    names = grid.dimensions.names
    return f"axis {position}" if names is None else str(names[position])
