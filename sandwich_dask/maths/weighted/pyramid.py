"""A rough inverse of ``W + penalty`` on the cells, from ever coarser grids that see the holes.

Each grid serves the modes whose penalty is near its own *stiffness*, which falls by a fixed
factor from one grid to the next. A node is as free as the weight around it and that stiffness
allow. Nodes that the weight pins are faded out of the coarser grids, whose corrections therefore
reach far into a hole and still leave its rim at rest.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.pspline.basis import Basis
from sandwich_dask.maths.weighted.modes import Modes, Tiled

# These were tuned for the fewest steps on masks of brains and coasts. No result depends on them.
_STIFFEST, _RATIO = 2.8, 16
_NODES_PER_MODE = 2.7
_BASE, _GAIN, _PINNING, _PASSED_ON = 7.0, 4.0, 0.4, 0.55
_SHIELDED = 0.3
_WORTH_COARSENING = 0.75
_TRUST = 0.01  # in a coarser grid's guess, as a weight for each cell


class _Grid(NamedTuple):
    down: list[tuple[int, Tiled]]  # from the grid before, along each axis that is coarsened
    up: list[tuple[int, Tiled]]
    cells: AnyArray  # that each node stands for
    freedom: AnyArray
    fade: AnyArray


class Pyramid:
    """``share`` is W, at most 1. ``root`` is ``sqrt(1 - W)``, and ``costs`` is ``lam s``."""

    def __init__(
        self,
        modes: Mapping[int, Modes],
        costs: Mapping[int, FloatArray],
        share: AnyArray,
        root: AnyArray,
    ) -> None:
        dtype, load = root.dtype, share.astype(root.dtype, copy=False)
        places = {k: axis.places for k, axis in modes.items()}
        sizes = {k: np.ones(len(x)) for k, x in places.items()}
        self._grids = [_Grid([], [], np.ones((), dtype), np.array(_BASE, dtype), root)]
        stiffness, skipped, least = _STIFFEST, math.inf, _least_stiffness(costs, dtype)
        while stiffness > least:
            down, up = [], []
            for k, axis in modes.items():
                if (count := _nodes(costs[k], stiffness)) <= _WORTH_COARSENING * len(places[k]):
                    matrix, places[k] = _splines(places[k], count, axis.period)
                    sizes[k] = np.maximum(sizes[k] @ matrix, sizes[k].sum() / count / 4)
                    down.append((k, Tiled(matrix.T, dtype)))
                    up.append((k, Tiled(matrix, dtype)))
            last = self._grids[-1]
            if share.dtype == bool and not down and len(self._grids) == 1:
                # Only the holes count here, and nothing pins them.
                self._grids[0] = last._replace(freedom=last.freedom + _GAIN / stiffness)
                skipped = stiffness
            else:
                load = _through(down, load)
                cells = _outer(sizes, root.ndim, dtype)
                spring = stiffness * cells
                if len(self._grids) == 1 and skipped < math.inf:
                    # The rim of a solid region shields its inside, which lone cells cannot do.
                    crowding = float((load * load / cells).sum() / max(load.sum(), 1e-30))
                    load = load / (1 + crowding / (_SHIELDED * skipped))
                freedom, fade = _GAIN / (spring + _PINNING * load), spring / (spring + load)
                load = load / (1 + load / (_PASSED_ON * spring))
                if down:
                    self._grids.append(_Grid(down, up[::-1], cells, freedom, fade))
                else:
                    freedom = last.freedom + freedom * last.fade * last.fade
                    self._grids[-1] = last._replace(freedom=freedom, fade=last.fade * fade)
            stiffness /= _RATIO

    def __call__(self, residual: AnyArray, out: AnyArray, spare: AnyArray) -> AnyArray:
        """About ``(I + root (W + penalty)^-1 root) residual``. ``spare`` is like ``out``."""
        return self._correct(0, residual, out, spare)

    def guess(self, weighted: AnyArray, weights: AnyArray, depth: int = 0) -> Any:
        """At each cell, a mean of the nearest data. ``weighted`` is W times that data."""
        if depth + 1 == len(self._grids):
            return 0.0
        grid = self._grids[depth + 1]
        weighted, weights = _through(grid.down, weighted), _through(grid.down, weights)
        trust = _TRUST * grid.cells
        weighted = weighted + trust * self.guess(weighted, weights, depth + 1)
        return _through(grid.up, weighted / (weights + trust))

    def _correct(
        self, depth: int, residual: AnyArray, out: Any = None, spare: Any = None
    ) -> AnyArray:
        grid = self._grids[depth]
        out = np.multiply(residual, grid.freedom, out=out)
        if depth + 1 < len(self._grids):
            coarser = self._grids[depth + 1]
            spare = np.multiply(residual, grid.fade, out=spare)
            _through(coarser.up, self._correct(depth + 1, _through(coarser.down, spare)), spare)
            spare *= grid.fade
            out += spare
        return np.asarray(out)


def _through(steps: list[tuple[int, Tiled]], array: AnyArray, out: Any = None) -> AnyArray:
    for i, (k, matrix) in enumerate(steps, 1):
        array = matrix(array, k, out if i == len(steps) else None)
    return array


def _outer(sizes: Mapping[int, FloatArray], ndim: int, dtype: Any) -> AnyArray:
    lines = (v.astype(dtype).reshape(-1, *[1] * (ndim - k - 1)) for k, v in sizes.items())
    return np.asarray(functools.reduce(np.multiply, lines))


def _least_stiffness(costs: Mapping[int, FloatArray], dtype: Any) -> float:
    """A grid beyond the smoothest mode would add nothing, and one beyond this only rounding."""
    least = min((c[c > 0][0] for c in costs.values() if c[-1] > 0), default=math.inf)
    most = max(c[-1] for c in costs.values())
    return float(max(min(least / _RATIO**2, 1e-2), np.finfo(dtype).eps * min(most, 1) / 4, 1e-30))


def _nodes(costs: FloatArray, stiffness: float) -> float:
    """How many nodes resolve the modes that cost less than ``stiffness``."""
    if costs[-1] <= stiffness:
        return math.inf
    roots = np.append(0, costs[costs > 0]) ** 0.25
    cheaper = np.interp(stiffness**0.25, roots, np.arange(len(roots)))
    return max(round(1 + _NODES_PER_MODE * cheaper), 2)


def _splines(places: FloatArray, count: Any, period: float | None) -> tuple[FloatArray, FloatArray]:
    """Cubic splines at ``places``, one for each of ``count`` even nodes; and those nodes."""
    basis = Basis.even(places, count - (period is None), 3, period)
    matrix = basis.evaluate(places).dense()
    if period is None:
        # Left to themselves, the splines that barely reach the ends would be far too free.
        matrix[:, 1:3] += np.outer(matrix[:, 0], [2, -1])
        matrix[:, -3:-1] += np.outer(matrix[:, -1], [-1, 2])
    else:
        for repeat in (0, count + 1, count + 2):
            matrix[:, 1 + (repeat - 1) % count] += matrix[:, repeat]
    return matrix[:, 1 : count + 1], basis.origin + basis.unit * np.arange(count)
