"""Minimising a smooth function of a few parameters in a box.

SciPy's optimisers take longer to import than a job's whole search, and longer to run than a
small fit, as they step one start at a time and this has a cheap exact Hessian.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from sandwich_dask.maths.linalg.band import FloatArray

# Points (starts, d) to values (starts,), gradients (starts, d) and Hessians (starts, d, d).
Objective: TypeAlias = Callable[[FloatArray], tuple[FloatArray, FloatArray, FloatArray]]

_SHORTEST_STEP, _LONGEST_STEP = 1e-5, 3.0
_MOST_STEPS = 60


def lattice_minima(values: FloatArray, trials: Sequence[FloatArray], most: int = 4) -> FloatArray:
    """The best local minima of ``values`` on the outer product of ``trials``, as (starts, d)."""
    lowest = np.ones(values.shape, bool)
    for axis in range(values.ndim):
        line, flags = np.moveaxis(values, axis, 0), np.moveaxis(lowest, axis, 0)
        flags[1:] &= line[1:] <= line[:-1]
        flags[:-1] &= line[:-1] < line[1:]
    found = np.argwhere(lowest)[np.argsort(values[lowest], kind="stable")[:most]]
    return np.stack([trial[found[:, k]] for k, trial in enumerate(trials)], axis=1)


def minimise(
    objective: Objective, starts: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """The best point that Newton's method reaches from any of ``starts``, all run together."""
    points = starts.copy()
    value, gradient, hessian = objective(points)
    reach = np.full(len(points), _LONGEST_STEP)
    identity = np.eye(points.shape[1])
    for _ in range(_MOST_STEPS):
        free = ~(((points <= low) & (gradient >= 0)) | ((points >= high) & (gradient <= 0)))
        # Scaling lets a nearly flat parameter move as readily as a steep one.
        scale = free / np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)) + 1e-30)
        scaled = hessian * scale[:, :, None] * scale[:, None, :] + identity * ~free[:, None]
        bend, turn = np.linalg.eigh(scaled)
        along = np.einsum("sij,si->sj", turn, gradient * scale) / np.maximum(np.abs(bend), 1e-8)
        step = -scale * np.einsum("sij,sj->si", turn, along)
        step *= np.minimum(1, reach / (np.abs(step).max(axis=1) + 1e-300))[:, None]
        length = np.abs(step).max(axis=1)
        trial = np.clip(points + step, low, high)
        going = np.flatnonzero((length > _SHORTEST_STEP) & np.isfinite(value))
        if not len(going):
            points = trial
            break
        new_value, new_gradient, new_hessian = objective(trial[going])
        better = new_value <= value[going]
        moved, failed = going[better], going[~better]
        points[moved], value[moved] = trial[moved], new_value[better]
        gradient[moved], hessian[moved] = new_gradient[better], new_hessian[better]
        reach[moved] = np.minimum(2 * reach[moved], _LONGEST_STEP)
        reach[failed] = length[failed] / 4
    return np.asarray(points[np.argmin(value)])
