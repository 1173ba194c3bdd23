"""Weighted means of the cells nearby, along several axes and around missing cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sandwich_dask.maths.kernel.shapes import KERNELS
from sandwich_dask.maths.kernel.weights import LOCAL_POLYNOMIAL, LocalSmoother, Samples
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.linalg.transform import BandProduct

FWHM_PER_SD = math.sqrt(8 * math.log(2))
# Cut where SciPy's filter is, and so nilearn's.
_GAUSSIAN = replace(KERNELS["gaussian"], reach=4)
_WEIGHTS = 2**21  # made at a time
_FEW_LINES = 8


@dataclass(frozen=True, eq=False)
class Taps:
    """The same weights about each of evenly spaced samples. An end reflects them."""

    values: FloatArray  # of odd length, centred

    @classmethod
    def gaussian(cls, sd: float) -> "Taps":
        """``sd`` is in samples."""
        radius = int(_GAUSSIAN.reach * sd + 0.5)
        density = _GAUSSIAN.density(np.arange(-radius, radius + 1) / max(sd, 0.1))
        return cls(density / density.sum())

    @property
    def radius(self) -> int:
        return len(self.values) // 2

    def band(self, rows: slice, box: slice) -> Band:
        """The weights of ``rows`` on ``box``, which holds their radius or ends with the axis."""
        n, own = box.stop - box.start, np.arange(rows.start, rows.stop) - box.start
        width = min(len(self.values), n)
        first = np.clip(own - self.radius, 0, n - width)
        values = np.tile(self.values[:width], (len(own), 1))
        near = np.flatnonzero((own < self.radius) | (own >= n - self.radius))
        turned = (own[near, None] + np.arange(-self.radius, self.radius + 1)) % (2 * n)
        places = np.minimum(turned, 2 * n - 1 - turned) - first[near, None]
        places += width * np.arange(len(near))[:, None]
        folded = np.bincount(places.ravel(), np.tile(self.values, len(near)), width * len(near))
        values[near] = folded.reshape(-1, width)
        return Band(first, values, n)


@dataclass(frozen=True, eq=False)
class UnevenGaussian:
    """Nadaraya-Watson weights, for samples at any spacing."""

    x: FloatArray  # ascending
    sd: float  # in the units of ``x``
    period: float | None = None

    @cached_property
    def radius(self) -> int:
        n = len(self.x)
        turns = math.ceil(_GAUSSIAN.reach * self.sd / self.period) if self.period else 0
        start, stop = self._smoother(slice(0, n * (1 + turns))).supports()
        own = np.arange(len(start))
        return int(max((own - start).max(), (stop - 1 - own).max()))

    def band(self, rows: slice, box: slice) -> Band:
        """As for ``Taps``."""
        return self._smoother(box).band(0, slice(rows.start - box.start, rows.stop - box.start))

    def _smoother(self, box: slice) -> LocalSmoother:
        turns, within = np.divmod(np.arange(box.start, box.stop), len(self.x))
        # Rounding must not put a cycle's first sample before a last one that repeats it.
        x = np.maximum.accumulate(self.x[within] + turns * (self.period or 0))
        return LocalSmoother(Samples.of(x), _GAUSSIAN, LOCAL_POLYNOMIAL, 0, self.sd)


def local_mean(
    values: AnyArray,
    weights: AnyArray | None,
    axes: Mapping[int, Taps | UnevenGaussian],
    box: Sequence[slice],
    region: Sequence[slice],
    empty: float = math.nan,
) -> AnyArray:
    """The means at ``region`` of the finite floats ``values``, which lie at ``box``.

    With ``weights`` on the cells, a mean that finds no weight is ``empty``.
    """
    if weights is None:
        # The first axis is the cheapest to multiply along, so it takes the largest product.
        for k in sorted(axes):
            values = _along(values, k, axes[k], box[k], region[k])
        return values
    weights = weights.astype(values.dtype, copy=False)
    sums, total = (local_mean(a, None, axes, box, region) for a in (values * weights, weights))
    return np.asarray(np.divide(sums, total, out=np.full_like(sums, empty), where=total > 0))


def _along(
    values: AnyArray, axis: int, kernel: Taps | UnevenGaussian, box: slice, rows: slice
) -> AnyArray:
    if isinstance(kernel, Taps) and values.size < _FEW_LINES * values.shape[axis]:
        from scipy.ndimage import correlate1d

        own = range(rows.start - box.start, rows.stop - box.start)
        return np.asarray(correlate1d(values, kernel.values, axis).take(own, axis))
    step = max(_WEIGHTS // (2 * kernel.radius + 1), 1)
    pieces = (slice(at, min(at + step, rows.stop)) for at in range(rows.start, rows.stop, step))
    parts = [BandProduct(kernel.band(piece, box), values.dtype)(values, axis) for piece in pieces]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
