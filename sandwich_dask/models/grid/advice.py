"""Warnings that a fit, though correct, is probably not what the user wanted."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sandwich_dask.errors import (
    KnotsWarning,
    SandwichWarning,
    UndersmoothingWarning,
    ignoring,
    listener,
    scoped,
    warn,
)
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.pspline import response
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.models.grid.noise import is_measured, noises_of
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.result.solution import Solution

# Shares of the degrees of freedom on offer that the fit takes.
_KNOT_LIMITED = 0.75
_BARELY_SMOOTHED = 0.9
# Equal segments that reach fewer directions than this share of their splines are mostly empty.
_CROWDED = 0.6


@contextmanager
def held_back() -> Iterator[list[Any]]:
    """Collect our warnings in place of issuing them, for a fit that may not be the last."""
    doubts: list[Any] = []
    with scoped(listener, doubts.append), ignoring(SandwichWarning):
        yield doubts


def advise(problem: Problem, solution: Solution) -> None:
    """Warn of the first of the doubts that holds."""
    axes = problem.grid.axes
    edfs = [response.edf(axis, solution.lam[..., i]) for i, axis in enumerate(axes)]
    if message := _crowded(problem, edfs) or _too_few_knots(problem, edfs):
        warn(message, KnotsWarning)
    elif message := _nothing_removed(problem, solution, edfs):
        warn(message, UndersmoothingWarning)


def _used(axis: Axis, edf: FloatArray) -> float:
    """The largest share that any slice takes of the directions that ``lam`` can shrink."""
    free = axis.nullity
    return float(np.nan_to_num(edf - free).max() / max(response.rank(axis) - free, 1))


def _crowded(problem: Problem, edfs: Sequence[FloatArray]) -> str | None:
    grid = problem.grid
    for i, (axis, edf) in enumerate(zip(grid.axes, edfs, strict=True)):
        rank, chosen = response.rank(axis), problem.smoothness[i].option is None
        if (
            chosen
            and rank < _CROWDED * min(axis.basis.distinct, len(axis))
            and _used(axis, edf) > 1 / 3
        ):
            return (
                f"The coords of {grid.dimensions.label(grid.positions[i])} are so uneven that its "
                f"{len(axis)} samples crowd into few of the equal segments, which may blur detail "
                "there. Try basis='smoothing-spline' on that axis, or give coords on a more even "
                "scale, such as their logarithm."
            )
    return None


def _too_few_knots(problem: Problem, edfs: Sequence[FloatArray]) -> str | None:
    grid = problem.grid
    given = grid.dimensions.per_axis(problem.options.knots, "knots")
    limited, better = [], [axis.knots for axis in grid.axes]
    for i, (axis, edf) in enumerate(zip(grid.axes, edfs, strict=True)):
        rank, option = response.rank(axis), problem.smoothness[i].option
        most = len(axis) - 1
        deliberate = option is not None and (option != "lam" or given[i] is not None)
        room = rank < len(axis) and axis.knots < most and not deliberate
        if room and _used(axis, edf) > _KNOT_LIMITED:
            label = grid.dimensions.label(grid.positions[i])
            limited.append(f"{label} ({np.nanmax(edf):.1f} of {rank})")
            better[i] = min(2 * axis.knots, most)
    if not limited:
        return None
    return (
        "The knots, and not lam, limit the fit, which may blur detail: it uses most of the "
        f"degrees of freedom on offer along {', '.join(limited)}. Try knots={tuple(better)}."
    )


def _nothing_removed(
    problem: Problem, solution: Solution, edfs: Sequence[FloatArray]
) -> str | None:
    """If a slice keeps nearly all its degrees of freedom, along the axes left to the data."""
    kept = [
        edf / len(axis)
        for axis, edf, given in zip(problem.grid.axes, edfs, problem.smoothness, strict=True)
        if given.option is None and response.rank(axis) > axis.nullity
    ]
    bare = np.array(np.prod(kept, axis=0) > max(_BARELY_SMOOTHED ** len(kept), 0.75))
    if not kept or not bare.any():
        return None
    unclear = np.zeros(bare.shape, bool)
    for index, noise in zip(
        np.ndindex(bare.shape),
        noises_of(problem).flat if is_measured(problem) else (),
        strict=False,
    ):
        # Slight smoothing is the right answer to noise that is slight beside the detail.
        removed = float(solution.rss[index]) / max(float(solution.cells[index]), 1)
        bare[index] &= noise.unclear or not 0 < noise.share * noise.sd**2 < 100 * removed
        unclear[index] = noise.unclear
    if not bare.any():
        return None
    which = "The result" if bare.all() else f"In {bare.sum()} of {bare.size} slices the result"
    if len(kept) < len(edfs):
        which += ", along the axes that were left to the data,"
    doubt = ""
    if not is_measured(problem):
        doubt = "If the noise may be correlated, as in a resampled scan, leave out noise='white'. "
    elif unclear[bare].any():
        doubt = (
            "What neighbouring cells share looks like detail, so white noise was assumed; if it is "
            "noise, give noise='correlated' (--noise correlated). "
        )
    grid = problem.grid
    times = [k for k, scale in zip(grid.positions, grid.scales, strict=True) if scale.is_time]
    if times and len(grid.axes) > 1:
        # A model's weather is smooth in space, which hides that it is noise about the climate.
        doubt += f"For a trend, smooth along {grid.dimensions.label(times[0])} alone. "
    return (
        f"{which} is almost the same as the input, as there is next to no noise to remove. "
        f"{doubt}If you want a blur, give fwhm."
    )
