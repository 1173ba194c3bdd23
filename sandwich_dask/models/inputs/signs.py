"""What a sample of the data gives away: a mark that nobody declared, and a floor of zero.

A sample is floats with NaN where missing, in tiles whose last ``ndim`` axes are smoothed.
"""

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray

_CUSTOMARY = {99, 999, 9999, 99999, 999999, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99}
_CUSTOMARY |= {32767, 32768, 65535, 2**31 - 1, 2**31}
_HUGE = 1e15
_LEAST_SHARE = 0.02  # of the cells, for a region to count as large
_CLIFF = 4  # a step at a region's edge, in typical steps between the data's neighbours
_MOST_CELLS = 2**16  # of those that are sorted


def outlying_mark(sample: AnyArray, robust: bool) -> float | None:
    """The least or the greatest value, if it lies far from all the rest.

    One such cell may be a spike, as may many under ``robust``, unless it is a customary mark.
    """
    values = sample[np.isfinite(sample)]
    for end in (values.min(), values.max()) if values.size else ():
        rest = values[values != end]
        if len(np.unique(_thinned(rest))) < 8:
            continue
        low, high = map(float, np.quantile(_thinned(rest), [0.001, 0.999]))
        gap = min(abs(float(end) - float(edge)) for edge in (rest.min(), rest.max()))
        is_customary = abs(end) >= _HUGE or round(abs(float(end)), 2) in _CUSTOMARY
        is_repeated = values.size - rest.size > 3 and not robust
        if gap > (high - low) * (0.5 if is_customary else 5 if is_repeated else np.inf):
            return as_written(end)
    return None


def padding_mark(sample: AnyArray, ndim: int) -> float | None:
    """A value that fills a large region, from which noisy data rises in one step.

    Dry land in a rain field and a saturated patch are large regions too, but the data runs
    smoothly into them.
    """
    few = _thinned(sample.ravel())
    found, counts = np.unique(few[np.isfinite(few)], return_counts=True)
    if len(found) < 8 or counts.max() < _LEAST_SHARE * counts.sum():
        return None
    mark = found[counts.argmax()]
    marked = sample == mark
    rises, steps = [], []
    for axis in range(-ndim, 0):
        for way in (1, -1):
            values, flags = (np.moveaxis(a, axis, 0)[::way] for a in (sample, marked))
            # Three cells of the region, and then two of the data.
            edge = flags[:-4] & flags[1:-3] & flags[2:-2] & ~flags[3:-1] & ~flags[4:]
            first, second = values[3:-1][edge], values[4:][edge]
            rises.append(np.abs(first - mark))
            steps.append(np.abs(second - first))
    rise, step = (a[np.isfinite(a)] for a in map(np.concatenate, (rises, steps)))
    if not step.size or not np.median(rise) > _CLIFF * np.median(step) > 0:
        return None
    # A chance run of a common count is no region.
    return as_written(mark) if np.count_nonzero(marked) >= 2 * rise.size else None


def has_floor(sample: AnyArray) -> bool:
    """Whether the values pile up at zero, and none is below it. Steps and spikes do not count."""
    values = _thinned(sample[np.isfinite(sample)])
    if not values.size or np.nanmin(sample) < 0 or len(np.unique(values)) < 4:
        return False
    return bool(np.mean(values == 0) >= 0.01 or np.mean(values < 0.01 * values.max()) >= 0.2)


def as_written(value: AnyArray | np.floating) -> float:
    """With the fewest digits that tell it from its neighbours in its own precision."""
    return float(str(value))


def _thinned(values: AnyArray) -> AnyArray:
    # An odd stride follows no row of a tile.
    return values[:: values.size // _MOST_CELLS | 1]
