"""What a sample of the data gives away: an undeclared mark, labels, and a floor of zero."""

import itertools
from typing import NamedTuple

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray

_CUSTOMARY = {99, 999, 9999, 99999, 999999, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99}
_CUSTOMARY |= {32767, 32768, 65535, 2**31 - 1, 2**31}
_HUGE = 1e15
_LEAST_SHARE = 0.02  # of the cells, for a region to count as large
_ROUGH = 1.15  # MNI152 has 0.7 at 1 mm and 1.05 at 2 mm; with resampled noise, 1.23
_MOST_TILES = 4  # whose regions are traced
_MOST_CELLS = 2**15  # of those that are sorted


class Sample(NamedTuple):
    tiles: AnyArray  # the survey's: floats of (tiles, replicates, *tile), with NaN where missing
    few: AnyArray  # some of their finite values, sorted
    values: AnyArray  # the distinct ones among those
    counts: AnyArray  # how often each is there

    @classmethod
    def of(cls, tiles: AnyArray) -> "Sample":
        few = np.sort(_thinned(tiles))
        starts = np.flatnonzero(np.r_[True, few[1:] != few[:-1]][: len(few)])
        return cls(tiles, few, few[starts], np.diff(starts, append=len(few)))


def outlying_mark(seen: Sample, robust: bool) -> float | None:
    """The least or the greatest value, if it lies far from all the rest.

    One such cell may be a spike, as may many under ``robust``, unless it is a customary mark.
    """
    sample, few = seen.tiles, seen.few
    for end in (np.fmin.reduce(sample, None), np.fmax.reduce(sample, None)):
        if np.count_nonzero(seen.values != end) < 8:
            continue
        others = few[few != end]
        low, high = (float(others[round(q * (len(others) - 1))]) for q in (0.001, 0.999))
        is_customary = abs(end) >= _HUGE or round(abs(float(end)), 2) in _CUSTOMARY
        far = (high - low) * (0.5 if is_customary else 5)
        if max(low - float(end), float(end) - high) <= far:
            continue
        near = np.abs(sample - end) <= far
        count = np.count_nonzero(sample == end)
        # Two marks, such as -9999 and -9998, may lie side by side.
        if len(np.unique(sample[near])) <= 3 and (is_customary or (count > 3 and not robust)):
            return as_written(end)
    return None


def padding_mark(seen: Sample) -> float | None:
    """A value that fills a large region, beside noisy data that does not run smoothly into it.

    Dry land in a rain field and a saturated patch are large regions too. But there the data
    approaches the value from one side, and comes as near as its noise allows. Clean data
    counts only if its whole range is less than its distance from the value, as a sea's in kelvin.
    """
    sample, _, found, counts = seen
    if len(found) < 8 or counts.max() < _LEAST_SHARE * counts.sum():
        return None
    mark = found[counts.argmax()]
    shares = np.array([np.count_nonzero(tile == mark) / tile.size for tile in sample])
    sample = sample[np.argsort(np.abs(shares - 0.5))[:_MOST_TILES]]
    marked = sample == mark
    rises, steps = [], []
    for axis, way in itertools.product(range(2, sample.ndim), (1, -1)):
        values, flags = (np.moveaxis(a, axis, 0)[::way] for a in (sample, marked))
        # Three cells of the region, and then two of the data.
        edge = flags[:-4] & flags[1:-3] & flags[2:-2] & ~flags[3:-1] & ~flags[4:]
        first, second = values[3:-1][edge], values[4:][edge]
        rises.append(first - mark)
        steps.append(np.abs(second - first))
    rise, step = (a[np.isfinite(a)] for a in map(np.concatenate, (rises, steps)))
    if not step.size or not (noise := np.median(step)):
        return None
    # Beside a region that is only the commonest count, the data moves by a count or two.
    least = np.diff(found).min()
    if min(np.mean(rise > 0), np.mean(rise < 0)) > 0.05 and noise > 2 * least:
        return as_written(mark)  # the data lies on both sides of it
    if (cliff := np.quantile(np.abs(rise), 0.1)) <= max(noise, 2 * least):
        return None
    data = np.where(marked, np.nan, sample)
    low, middle, high = np.quantile(np.abs(_thinned(data) - mark), [0.01, 0.5, 0.99])
    # Rain over a threshold has a cliff too, but one that is low beside its long tail.
    is_rain = high - middle > 3 * (middle - low) and cliff < 0.7 * middle
    return as_written(mark) if cliff > high - low or (not is_rain and _is_rough(data)) else None


def _is_rough(sample: AnyArray) -> bool:
    """Whether second differences exceed the first: by 1.73 in white noise, and less in a ramp."""
    axes = [k for k in range(2, sample.ndim) if sample.shape[k] > 2]
    first, second = (
        np.concatenate([_thinned(np.abs(np.diff(sample, n, k))) for k in axes]) for n in (1, 2)
    )
    return bool(second.size and np.median(second) > _ROUGH * np.median(first))


def holds_labels(seen: Sample) -> bool:
    """Whether it is flat patches of many whole numbers, which jump where a ramp would step by 1."""
    sample, _, values, counts = seen
    if not 6 <= len(values) <= 4096 or (values % 1).any():
        return False
    tiles = sample[:_MOST_TILES]
    is_ground = np.isin(tiles[..., 1:], (0, values[counts.argmax()]))  # flat in any image
    steps = np.abs(np.diff(tiles))[~is_ground]
    jumps = steps[steps > 0]
    least = np.diff(values).min()
    return bool(0 < jumps.size < 0.15 * np.isfinite(steps).sum() and np.median(jumps) > 1.5 * least)


def has_floor(seen: Sample) -> bool:
    """Whether the values pile up at zero, and none is below it. Steps and spikes do not count."""
    values = seen.few
    if len(seen.values) < 4 or values[0] < 0 or np.fmin.reduce(seen.tiles, None) < 0:
        return False
    return bool(np.mean(values == 0) >= 0.01 or np.mean(values < 0.01 * values.max()) >= 0.2)


def as_written(value: AnyArray | np.floating) -> float:
    """With the fewest digits that tell it from its neighbours in its own precision."""
    return float(str(value))


def _thinned(sample: AnyArray) -> AnyArray:
    """Some of its finite values. An odd stride follows no row of a tile."""
    values = sample.ravel()[:: sample.size // _MOST_CELLS | 1]
    return values[np.isfinite(values)]
