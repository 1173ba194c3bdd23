"""Choosing bandwidths from sums that the caller takes over the data."""

import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sandwich_dask.maths.kernel.weights import GASSER_MUELLER, Indices, LocalSmoother
from sandwich_dask.maths.linalg.band import FloatArray
from sandwich_dask.maths.selection.criterion import Criterion
from sandwich_dask.maths.selection.search import lattice_minima, minimise

# Bandwidths (candidates, d) to their scores (candidates,). Each call may read all the data.
Scores: TypeAlias = Callable[[FloatArray], FloatArray]

_DOUBLE = math.log(2)
_LINE = np.arange(-3, 4)
# A split is the best of many places and pairs of bandwidths, so it must pay for more than one.
_SPLIT_EDF = 3.0
_SMALLEST_PIECE = 10
_MOST_PLACES = 128


def bandwidth_range(smoother: LocalSmoother) -> tuple[float, float]:
    """From the least bandwidth that smooths and finds enough samples, to one spanning the axis."""
    samples, kernel = smoother.samples, smoother.kernel
    useful = kernel.narrowest * samples.spacing / (2 if smoother.method == GASSER_MUELLER else 1)
    low = 1.02 * max(useful, samples.radius_holding(smoother.fewest) / kernel.reach)
    return low, max(low, 2 * samples.span)


def widest_bandwidth(smoother: LocalSmoother, width: int) -> float:
    """A bandwidth up to which no support holds more than ``width`` samples."""
    samples = smoother.samples
    if width >= len(samples):
        return math.inf
    below = above = samples.x
    if smoother.method == GASSER_MUELLER:
        below, above = samples.edges[samples.rank], samples.edges[samples.rank + 1]
    return (
        0.499 * float((below[width:] - above[: len(samples) - width]).min()) / smoother.kernel.reach
    )


def ladder(low: FloatArray, high: FloatArray, step: float) -> FloatArray:
    """(rungs, d): bandwidths that grow together, by ``step`` in their logarithm."""
    rungs = math.ceil(float(np.log(high / low).max()) / step) + 1
    return np.asarray(np.minimum(low * np.exp(step * np.arange(rungs))[:, None], high))


def scan(scores: Scores, low: FloatArray, high: FloatArray, cheap: float) -> FloatArray | None:
    """The bandwidths (d,) with the least score, or None if no score is finite.

    A score has a kink or a jump wherever a sample enters a support, so Newton's method is of no
    use, and one read of the data serves many candidates. So this climbs a ladder, at least to
    ``cheap`` times its foot, and then scans ever finer lines along one axis at a time.
    """
    step = _DOUBLE / (4 if len(low) == 1 else 2)
    rungs, values = ladder(low, high, step), np.empty(0)
    batch, past = round(4 * _DOUBLE / step), round(1.5 * _DOUBLE / step)
    stop = max(batch, int(math.log(max(cheap, 1)) / step))
    while len(values) < len(rungs):
        values = np.concatenate([values, scores(rungs[len(values) : stop])])
        if np.isfinite(values.min()) and values.argmin() < len(values) - past:
            break
        stop += past
    if not np.isfinite(values.min()):
        return None
    # Where two dips are close in depth, the coarse ladder may rank them wrongly.
    dips = lattice_minima(values, [np.arange(len(values), dtype=float)], 2 if len(low) == 1 else 1)
    centres = rungs[dips[:, 0].astype(int)]
    for spacing in (step / 4, step / 16) if len(low) == 1 else (step, step / 4, step / 16):
        for k in range(len(low)):
            best = math.inf
            while True:
                line = np.repeat(centres, len(_LINE), axis=0)
                moved = centres[:, k, None] * np.exp(spacing * _LINE)
                line[:, k] = np.clip(moved.ravel(), low[k], high[k])
                values = scores(line)
                i = int(values.argmin())
                at_end = abs(_LINE[i % len(_LINE)]) == _LINE[-1] and low[k] < line[i, k] < high[k]
                centres, gained, best = line[i : i + 1], values[i] < best, values[i]
                if not (at_end and gained):
                    break
    return np.asarray(centres[0])


def least_asymptotic_error(
    bias: FloatArray, variance: float, low: FloatArray, high: FloatArray
) -> FloatArray:
    """The h (d,) that minimises ``h**2 @ bias @ h**2 + variance / prod(h)``, with ``bias >= 0``.

    For one axis this is equation (10) of Schucany (2004), averaged over the samples.
    """
    d, unit = len(low), np.eye(len(low))
    powers = np.vstack([2 * (unit[:, None] + unit).reshape(-1, d), -np.ones(d)])
    factors = np.append(bias.ravel(), variance)
    if not factors.any():
        return high
    powers, logs = powers[factors > 0], np.log(factors[factors > 0])

    def objective(points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        exponents = points @ powers.T + logs
        value = np.logaddexp.reduce(exponents, axis=1)
        shares = np.exp(exponents - value[:, None])
        # These are the derivatives of the error over itself. Those of its logarithm would have
        # a Hessian that vanishes wherever one term dominates.
        return value, shares @ powers, np.einsum("st,ti,tj->sij", shares, powers, powers)

    bounds = np.log(low), np.log(high)
    best = minimise(objective, np.linspace(*bounds, 5), *bounds)
    return np.asarray(np.clip(np.exp(best), low, high))


def partition(squares: FloatArray, leverages: FloatArray, places: Indices) -> Indices:
    """For each sample, its candidate bandwidth under recursive partitioning on AICc.

    ``squares`` and ``leverages`` are (candidates, n): the squared residuals and the smoother's
    diagonal at each constant bandwidth. A piece may start only at one of ``places``. Each round
    makes the split that lowers the whole curve's AICc most, until none does.
    """
    n, aicc = squares.shape[1], Criterion("aicc")
    running = np.pad(np.cumsum([squares, leverages], axis=2), ((0, 0), (0, 0), (1, 0)))
    smallest = max(_SMALLEST_PIECE, n // 50)

    def score(sums: FloatArray) -> FloatArray:
        return aicc.log_score(np.maximum(sums[0], np.finfo(float).tiny), sums[1], n)

    chosen = np.full(n, score(running[..., n]).argmin())
    total, cuts = running[:, chosen[0], n], [0, n]
    while True:
        best, split = float(score(total)), None
        for a, b in itertools.pairwise(cuts):
            inner = places[(places >= a + smallest) & (places <= b - smallest)]
            if not len(inner):
                continue
            inner = inner[:: -(-len(inner) // _MOST_PLACES)]
            rest = total - (running[:, chosen[a], b] - running[:, chosen[a], a]) + (0, _SPLIT_EDF)
            left = running[..., inner] - running[..., a, None]
            right = running[..., b, None] - running[..., inner]
            sums = rest[:, None, None, None] + left[:, :, None] + right[:, None]
            values = score(sums)
            i, j, place = np.unravel_index(values.argmin(), values.shape)
            if values[i, j, place] < best:
                best = float(values[i, j, place])
                split = a, int(inner[place]), b, i, j, sums[:, i, j, place]
        if split is None:
            return chosen
        a, cut, b, i, j, total = split
        chosen[a:cut], chosen[cut:b] = i, j
        cuts = sorted([*cuts, cut])
