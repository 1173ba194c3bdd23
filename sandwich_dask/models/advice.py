"""Warnings that a fit, though correct, is probably not what the user wanted."""

import math
import warnings

import numpy as np

from sandwich_dask.errors import KnotsWarning, UndersmoothingWarning
from sandwich_dask.models.knots import MOST_KNOTS
from sandwich_dask.models.problem import Problem
from sandwich_dask.models.state import Solution

# Shares of the degrees of freedom on offer that the fit takes.
_KNOT_LIMITED = 0.75
_BARELY_SMOOTHED = 0.9


def advise(problem: Problem, solution: Solution, stacklevel: int) -> None:
    grid = problem.grid
    given_knots = grid.dimensions.per_axis(problem.options.knots, "knots")
    limited, better, kept = [], [], []
    for i, (k, axis) in enumerate(zip(grid.positions, grid.axes, strict=True)):
        spectrum, option = axis.spectrum, problem.smoothness[i].option
        edf, free = spectrum.edf(solution.lam[..., i]), np.sum(spectrum.eigenvalues == 0)
        most = min(len(axis) - 1, MOST_KNOTS)
        deliberate = option is not None and (option != "lam" or given_knots[i] is not None)
        better.append(axis.knots)
        room = free < spectrum.rank < len(axis) and axis.knots < most and not deliberate
        if room and np.any(edf - free > _KNOT_LIMITED * (spectrum.rank - free)):
            used = f"{np.nanmax(edf):.1f} of {spectrum.rank}"
            limited.append(f"{grid.dimensions.label(k)} ({used})")
            better[-1] = min(2 * axis.knots, most)
        if option is None and spectrum.rank > free:
            kept.append(edf / len(axis))
    if limited:
        warnings.warn(
            "The knots, and not lam, limit the fit, which may blur detail: it uses most of the "
            f"degrees of freedom on offer along {', '.join(limited)}. Try knots={tuple(better)}.",
            KnotsWarning,
            stacklevel=stacklevel,
        )
    elif kept and np.any(math.prod(kept) > _BARELY_SMOOTHED ** len(kept)):
        warnings.warn(
            f"{problem.criterion.name.upper()} chose almost no smoothing. That is usual when the "
            "noise is correlated, as in a resampled scan, or there is none. To set the amount "
            "yourself, give fwhm (or edf or lam).",
            UndersmoothingWarning,
            stacklevel=stacklevel,
        )
