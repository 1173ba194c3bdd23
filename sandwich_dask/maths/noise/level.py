"""How the noise's variance differs from block to block: with the signal, or by replicate."""

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray

_STRATA = 8
_FEWEST = 6  # blocks that do not overlap, in a stratum or a replicate
_UNEQUAL = 1.5  # a ratio of variances that is worth following


def by_signal(
    level: FloatArray, roughness: FloatArray, mean: FloatArray, overlap: float
) -> tuple[float, float]:
    """The intercept and slope of the blocks' variance ``level`` against their ``mean``.

    The line runs along the foot of the levels, since texture only ever adds to them. It is
    (1, 0) unless it clearly rises.
    """
    low, *middle, high = np.quantile(mean, [0.005, 0.2, 0.5, 0.995])
    edges = np.union1d(np.linspace(low, high, _STRATA + 1)[1:-1], middle)
    stratum = np.searchsorted(edges, mean)
    points = []
    for one in np.flatnonzero(np.bincount(stratum) >= _FEWEST * max(overlap, 1)):
        members = np.flatnonzero(stratum == one)
        flat = members[np.argsort(roughness[members])[: len(members) // 2]]
        error = np.std(level[flat]) * np.sqrt(max(overlap, 1) / len(flat))
        points.append((mean[flat].mean(), level[flat].mean(), error))
    if len(points) < 3:
        return 1.0, 0.0
    x, y, error = np.array(points).T
    i, j = np.triu_indices(len(x), 1)  # a line through each two of the points
    slopes = (y[j] - y[i]) / (x[j] - x[i])
    heights = y[i, None] + slopes[:, None] * (x - x[i, None])
    under = (heights <= 1.05 * y + np.minimum(2 * error, 0.2 * y)).all(1) & (heights[:, 0] > 0)
    merits = np.zeros(len(slopes))
    merits[under] = (heights[under] / y).clip(max=1).sum(1)
    best = np.argmax(merits := np.nan_to_num(merits))
    is_clear = merits[best] > 0 and (y + 2 * error)[0] < (y - 2 * error)[-1]
    if is_clear and heights[best, -1] > _UNEQUAL * heights[best, 0]:
        return y[i[best]] - slopes[best] * x[i[best]], slopes[best]
    return 1.0, 0.0


def by_replicate(
    level: FloatArray, roughness: FloatArray, replicate: AnyArray, overlap: float
) -> FloatArray:
    """The level of each block's replicate, or ones if they are alike or too small to tell."""
    counts = np.bincount(replicate)
    scale = np.ones(len(level))
    if len(counts) == 1 or np.median(counts) < _FEWEST * max(overlap, 1):
        return scale
    for i in np.flatnonzero(counts):
        members = np.flatnonzero(replicate == i)
        scale[members] = np.median(
            level[members[np.argsort(roughness[members])[: counts[i] // 2 + 1]]]
        )
    return scale / scale.mean() if scale.max() > _UNEQUAL * scale.min() > 0 else np.ones(len(level))
