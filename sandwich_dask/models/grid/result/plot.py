"""The picture by which to judge a result."""

import importlib.util
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
from sandwich_dask.models.grid.result.views import Ruler, View, date_text, rulers_of, views_of
from sandwich_dask.models.inputs.arguments import Dimensions, as_array
from sandwich_dask.models.inputs.circle import COMPONENTS, as_angles

_WIDTH = 13  # inches


@dataclass(frozen=True, eq=False)
class Curve:
    """The criterion along one smoothed axis, in the middle slice."""

    position: int
    criterion: str
    lam: float
    lams: FloatArray
    scores: FloatArray


def curves(grid: Grid, solution: Solution, criterion: Criterion) -> list[Curve]:
    middle = tuple(n // 2 for n in grid.slices)
    return [
        Curve(k, criterion.rule.label, solution.lam[middle][i], *solution.profiles[middle][i])
        for i, k in enumerate(grid.positions)
    ]


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("Plots need the package matplotlib. Install it, or the extra 'plot'.")


def draw(
    grid: Grid,
    solution: Solution,
    criterion: Criterion,
    data: Any,
    path: str | os.PathLike[str] | None,
    *,
    noise: Any = None,
    like: Any = None,
) -> Any:
    """The picture of a spline's fit."""
    known = {}
    for k, axis, scale in zip(grid.positions, grid.axes, grid.scales, strict=True):
        if scale.kind == "date":
            known[k] = np.datetime64(scale.origin, "s") + (1e3 * axis.x).astype("m8[ms]")
        elif scale.is_time or not np.array_equal(axis.x + scale.origin, range(len(axis))):
            known[k] = axis.x if scale.is_time else axis.x + scale.origin
    return draw_result(
        grid.dimensions,
        lambda region: surface.fitted_at(grid, solution, region),
        data,
        path,
        noise=noise,
        curves=curves(grid, solution, criterion),
        like=like,
        coords=known,
    )


def draw_result(
    dimensions: Dimensions,
    fitted: Any,
    data: Any,
    path: str | os.PathLike[str] | None,
    *,
    noise: Any = None,
    caption: str = "",
    curves: Sequence[Curve] = (),
    like: Any = None,
    coords: Mapping[int, Any] | None = None,
) -> Any:
    """One row for each central slice, then the noise, then any curves of the criterion.

    ``fitted`` is an array, or a function from slices to one; only the slices shown are computed.
    Labels come from ``data`` if it has any, else from ``like``, else from ``coords`` by position.
    """
    require_matplotlib()
    import matplotlib
    from matplotlib.figure import Figure

    names = dimensions.names
    if is_circle := names is not None and names[-1] == COMPONENTS:
        dimensions, fitted, data = _as_degrees(dimensions, fitted, data)
        names = dimensions.names
    if names is not None and set(getattr(data, "dims", ())) == set(names):
        data = data.transpose(*names) if tuple(data.dims) != names else data
    labelled = data if hasattr(data, "coords") or hasattr(data, "affine") else like
    rulers = rulers_of(dimensions, labelled, coords or {})
    views = views_of(dimensions, rulers, getattr(labelled, "affine", None))
    if hasattr(data, "dataobj"):  # nibabel's, which reads when sliced
        data = data.dataobj
    elif data is not None:
        data = as_array(data, "data")
    if data is not None and data.shape != dimensions.shape:
        raise InputError(
            f"data has shape {data.shape}. Give the array that was fitted, {dimensions.shape}."
        )
    panel = _WIDTH / 3 - 1.4 if data is not None else 5
    heights = [0.9 + float(np.clip(panel * view.height, 0.8, 4.5)) for view in views]
    heights += [2.4] * bool(curves)
    # Names are the user's text, and not TeX.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):
        figure: Any = Figure(figsize=(_WIDTH, sum(heights) + 0.4), layout="constrained")
        rows = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
        correlations: dict[int, float] = {}
        for row, view in zip(rows, views, strict=False):
            result = _now(fitted(view.region) if callable(fitted) else fitted[view.region], view)
            observed = None if data is None else _now(data[view.region], view)
            residual = None if observed is None else observed - result
            if is_circle and residual is not None:
                residual = (residual + 180) % 360 - 180
            _draw_slice(row, view, observed, result, residual)
            if residual is not None:
                for i, k in enumerate(view.plane):
                    correlations.setdefault(k, lag_one(residual, i))
        if curves:
            _draw_criterion(rows[-1], curves, rulers, correlations, noise)
        said = [caption, _noise_text(noise, [rulers[k].name for k in dimensions.smoothed])]
        if correlations and not curves:
            pairs = (f"{rulers[k].name} {value:+.2f}" for k, value in sorted(correlations.items()))
            said.append(f"residuals' lag-one correlation: {', '.join(pairs)}")
        if text := "    ".join(filter(None, said)):
            figure.supxlabel(text, fontsize=10)
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(path, dpi=100)
    return figure


def _as_degrees(dimensions: Dimensions, fitted: Any, data: Any) -> tuple[Dimensions, Any, Any]:
    """A fit to cosines and sines, and its data, as the directions that they stand for."""

    def angles(region: tuple[slice, ...]) -> Any:
        both = (*region, slice(0, 2))
        return as_angles(fitted(both) if callable(fitted) else fitted[both], 360, 0)

    if hasattr(data, "default_dims"):  # a job's variable, which holds the vectors
        data = replace(data, data=as_angles(data.data, 360, 0))
    elif np.ndim(data) == len(dimensions.shape):
        data = as_angles(data, 360, 0)
    elif data is not None:
        is_radians = "rad" in str(getattr(data, "attrs", {}).get("units"))
        data = (np.rad2deg(data) if is_radians else data) % 360
    names = (dimensions.names or ())[:-1]
    return replace(dimensions, shape=dimensions.shape[:-1], names=names), angles, data


def _noise_text(noise: Any, names: Sequence[str]) -> str:
    if noise is None:
        return ""
    text = f"noise: {noise.kind}, sd {noise.sd:.3g}"
    given = noise.correlation
    pairs = given.items() if isinstance(given, Mapping) else zip(names, given, strict=False)
    lags = ", ".join(f"{name} {value:+.2f}" for name, value in pairs)
    return text if noise.kind == "white" else f"{text}, lag-one correlation {lags}"


def lag_one(residuals: FloatArray, axis: int) -> float:
    """The correlation of neighbours along ``axis``, over the pairs that are finite."""
    lines = np.moveaxis(residuals, axis, 0)
    both = np.isfinite(lines[1:]) & np.isfinite(lines[:-1])
    left, right = lines[:-1][both], lines[1:][both]
    norm = np.sqrt((left @ left) * (right @ right))
    return float(left @ right / norm) if norm else np.nan


def _now(values: Any, view: View) -> FloatArray:
    """The cells of ``view``, with its axes in its order."""
    values = compute(values)[0] if isinstance(values, da.Array) else values
    values = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    values = values.reshape(
        [view.region[k].stop - view.region[k].start for k in sorted(view.plane)]
    )
    values = values.T if view.plane[0] > view.plane[-1] else values
    return np.where(np.isfinite(values), values, np.nan)


def _draw_slice(row: Any, view: View, observed: Any, fitted: FloatArray, residual: Any) -> None:
    panels = {"fit": fitted}
    if observed is not None:
        panels = {"data": observed, "fit": fitted, "residual": residual}
    low, high = _limits(fitted if observed is None else observed)
    for ax, (title, values) in zip(
        row.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        ax.set_title(f"{title}: {view.title}" if view.title else title, fontsize=9)
        across = _mark(ax.xaxis, view.rulers[-1])
        if len(view.plane) == 1:
            ax.plot(across, values, linewidth=0.8)
            continue
        up = _mark(ax.yaxis, view.rulers[0])
        colours: dict[str, Any] = {"cmap": "gray", "vmin": low, "vmax": high}
        if title == "residual":
            reach = _limits(np.abs(values))[1]
            colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        ax.set_facecolor("tan")  # shows through missing cells
        x, y = _edges(across), _edges(up)
        if all(np.allclose(np.diff(e), np.diff(e).mean(), rtol=0.05, atol=0) for e in (x, y)):
            image = ax.imshow(values, origin="lower", extent=(x[0], x[-1], y[0], y[-1]), **colours)
        else:
            image = ax.pcolormesh(x, y, values, rasterized=True, **colours)
        ax.set(xlim=sorted(x[[0, -1]]), ylim=sorted(y[[0, -1]], reverse=view.rulers[0].downward))
        ax.set_aspect(view.aspect or "auto")
        row.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))


def _mark(axis: Any, ruler: Ruler) -> FloatArray:
    """Label a Matplotlib axis, and return where the samples lie on it."""
    axis.set_label_text(ruler.label)
    if ruler.values.dtype.kind in "iuf":
        axis.get_major_locator().set_params(nbins=5)
        axis.get_major_formatter().set_useOffset(False)
        axis.get_major_formatter().set_powerlimits((-5, 8))
        return np.asarray(ruler.values, float)
    # Ticks at samples serve every calendar alike.
    elapsed = np.asarray(ruler.values - ruler.values[0]).astype("m8[us]")
    days = np.asarray(elapsed / np.timedelta64(1, "D"))
    count = 3 if axis.axis_name == "x" else 5
    ticks = np.unique(np.linspace(0, len(days) - 1, count).round().astype(int))
    axis.set_ticks(days[ticks], [date_text(ruler.values[i]).replace(" ", "\n") for i in ticks])
    return days


def _edges(centres: FloatArray) -> FloatArray:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return np.asarray((padded[1:] + padded[:-1]) / 2)


def _draw_criterion(
    row: Any,
    curves: Sequence[Curve],
    rulers: Sequence[Ruler],
    correlations: dict[int, float],
    noise: Any,
) -> None:
    axes = row.subplots(1, len(curves), squeeze=False)[0]
    is_risk = noise is not None and noise.kind == "correlated"
    axes[0].set_ylabel("log risk" if is_risk else curves[0].criterion)
    for ax, curve in zip(axes, curves, strict=True):
        title = f"{rulers[curve.position].name}: lam {curve.lam:.3g}"
        if np.isfinite(correlations.get(curve.position, np.nan)):
            title += f"\nresiduals' lag-one corr. {correlations[curve.position]:+.2f}"
        ax.set(title=title, xlabel="log10 lam")
        known = np.isfinite(curve.scores)
        if known.sum() < 2 or np.ptp(curve.lams[known]) == 0:
            ax.set(xticks=[], yticks=[])
            continue
        ax.plot(np.log10(curve.lams[known]), curve.scores[known])
        if curve.lam > 0:
            ax.axvline(np.log10(curve.lam), color="C3", linestyle="--")


def _limits(values: FloatArray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if len(finite) else (0.0, 1.0)
    return float(low), float(high if high > low else low + 1)
