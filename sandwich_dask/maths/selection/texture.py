"""Quick measures of one tile, (replicates, *tile) with NaN where missing, from some lines."""

from collections.abc import Iterator

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray

_STRIDE = 4
# A run of equal values this long is no chance, even in sparse counts.
_RUN = 64
_SHORTEST = 16


def padding(tile: AnyArray) -> AnyArray | None:
    """Which cells lie in long runs of one value, or None if a look at some lines finds none."""
    if not any(_flat_runs(lines).any() for lines in _lines(tile, 2 * _STRIDE)):
        return None
    flags = np.zeros(tile.shape, bool)
    for axis in range(1, tile.ndim):
        if tile.shape[axis] >= _SHORTEST:
            along = np.moveaxis(flags, axis, -1)
            along |= _in_flat_runs(np.moveaxis(tile, axis, -1))
    return flags


def texture(tile: AnyArray) -> tuple[float, float]:
    """The share of cells that are neither missing nor padding, and their roughness.

    That is the mean squared difference over a short and a long lag, so noise adds a constant.
    """
    usable, squares, pairs = [], 0.0, 0
    for lines in _lines(tile, _STRIDE):
        if _flat_runs(lines).any():
            lines = np.where(_in_flat_runs(lines), np.nan, lines)
        usable.append(np.isfinite(lines).mean())
        for lag in (5, lines.shape[-1] // 8 + 1):
            steps = np.square(lines[..., lag:] - lines[..., :-lag], dtype=float)
            seen = np.isfinite(steps)
            squares, pairs = squares + steps.sum(where=seen), pairs + int(seen.sum())
    return float(min(usable, default=np.isfinite(tile).mean())), squares / max(pairs, 1)


def _lines(tile: AnyArray, stride: int) -> Iterator[AnyArray]:
    for axis in range(1, tile.ndim):
        if tile.shape[axis] >= _SHORTEST:
            some = (slice(None, None, stride),) * (tile.ndim - 2)
            yield np.ascontiguousarray(np.moveaxis(tile, axis, -1)[(slice(None), *some)])


def _flat_runs(lines: AnyArray) -> AnyArray:
    """For each whole run that the lines are cut into, whether it is constant."""
    length = min(_RUN, lines.shape[-1])
    runs = lines[..., : lines.shape[-1] // length * length].reshape(*lines.shape[:-1], -1, length)
    return np.asarray((runs == runs[..., :1]).all(-1))


def _in_flat_runs(lines: AnyArray) -> AnyArray:
    flat, n = _flat_runs(lines), lines.shape[-1]
    return flat[..., np.minimum(np.arange(n) // min(_RUN, n), flat.shape[-1] - 1)]
