"""The flattest blocks, which hold the least signal, and their power."""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.noise.blocks import Blocks, bands_of
from sandwich_dask.maths.noise.level import by_replicate, by_signal
from sandwich_dask.maths.noise.separable import Measured, Separable, fit_separable

_QUANTILES = (0, 0.1, 0.3, 0.6, 0.95)


class Flattest:
    """Blocks ranked by roughness, each over the variance that its mean and replicate explain."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self.bands = blocks, bands_of(blocks.shape)
        bands, squares = self.bands, blocks.squares
        self.count = len(blocks) / max(1, 0.7 * blocks.overlap)  # as good as so many apart
        roughness = squares @ (bands.rough & ~bands.high).astype(float)
        power = squares[np.argsort(roughness)[: len(blocks) // 4 + 1]].mean(0)
        # Halfway between counting all coefficients alike and counting each by its power.
        weights = bands.inner / np.sqrt(power + 0.02 * power[bands.inner].mean() + 1e-30)
        upper = np.minimum(1, bands.frequency / bands.frequency[bands.high].min())
        self._weights, level = weights * upper**4, squares @ (weights * bands.high)
        scale = by_replicate(level, roughness, blocks.replicate, blocks.overlap)
        intercept, slope = by_signal(level / scale, roughness / scale, blocks.mean, blocks.overlap)
        line = intercept + slope * blocks.mean
        self.slope = float(slope / line.mean())  # of the variance over its mean
        self._scale = scale * np.maximum(line / line.mean(), 0.01)
        # Even and odd coefficients of noise are independent. So blocks are ranked by the one
        # kind and measured by the other, and choosing the flattest does not bias the measure.
        self._odd = bands.orders.sum(0) % 2 == 1
        self._ranks = [
            np.argsort(squares @ (half & bands.rough).astype(float) / self._scale)
            for half in (~self._odd, self._odd)
        ]
        if blocks.slopes is not None:  # holes mix the two kinds
            self._ranks = [np.argsort(blocks.slopes / self._scale)] * 2

    @cached_property
    def levels(self) -> FloatArray:
        """Of the blocks between each two of the quantiles, over that of the flattest tenth."""
        weights, ranked = self._weights, np.zeros(len(self.blocks))
        for half, rank in zip((self._odd, ~self._odd), self._ranks, strict=True):
            ranked += (self.blocks.squares @ (weights * half) / self._scale)[rank]
        means = [ranked[self._between(*ends)].mean() for ends in itertools.pairwise(_QUANTILES)]
        return np.asarray((np.array(means) + 1e-100) / (means[0] + 1e-100))

    @property
    def dispersion(self) -> float:
        """The spread of the lowest levels, over that of independent coefficients of noise."""
        low, middle = np.quantile(self.blocks.squares @ self._weights / self._scale, [0.05, 0.4])
        parts = self._weights * (self.fit.power + self.fit.floor + self.measured.rounding)
        expected = 1.39 * math.sqrt(2 * parts @ parts) / parts.sum()
        return float(np.log(middle / low) / expected) if low and expected else math.inf

    @cached_property
    def portion(self) -> float:
        """The share of the blocks that is measured: as many as have one level."""
        _, near, far, _ = self.levels
        return 0.6 if far < 1.06 else 0.25 if near < 1.1 or self.count < 300 else 0.1

    @property
    def shortfall(self) -> float:
        """The level of nearly all the blocks, over that of those that are measured."""
        sums = np.cumsum([0, *(self.levels * np.diff(_QUANTILES))])
        return float(
            sums[-1] / _QUANTILES[-1] * self.portion / np.interp(self.portion, _QUANTILES, sums)
        )

    @property
    def chosen(self) -> AnyArray:
        """The blocks that are measured."""
        return self._ranks[0][self._between(0, self.portion)]

    @cached_property
    def measured(self) -> Measured:
        blocks, part = self.blocks, self._between(0, self.portion)
        (odd, spread), (even, _) = (blocks.power(rank[part], self._scale) for rank in self._ranks)
        scatter = math.sqrt(2 / (self.count * self.portion))
        rounding = blocks.rounding * float(np.mean(1 / self._scale[self.chosen]))
        power = np.where(self._odd, odd, even)
        order = self._ranks[0]
        flat, rough = (
            (1 / self._scale[some]) @ blocks.squares[some] / len(some) + 1e-30
            for some in (order[self._between(0, 0.4)], order[self._between(0.4, 0.8)])
        )
        texture = np.maximum(rough / flat - 1 - 1.5 / math.sqrt(self.count), 0)
        return Measured(power, blocks.shape, scatter, rounding, spread, texture)

    @cached_property
    def floor(self) -> float:
        """The power at the highest frequencies: the variance, if the noise is white."""
        bands = self.bands
        plenty = bands.top.sum() * self.count * self.portion > 1000 and not self.measured.spread
        floor = float(self.measured.power[bands.top if plenty else bands.high].mean())
        return floor if floor > 1e-13 * self.blocks.variance else 0.0  # else it is rounding error

    @cached_property
    def fit(self) -> Separable:
        """With a white floor if it needs one: steep noise sinks beneath the signal's own."""
        measured, top = self.measured, self.bands.top
        fit = fit_separable(measured)
        known = fit.power[top] + measured.rounding + measured.spread
        steep = max(lags[1] for lags in fit.autocorrelation) > 0.62 and len(measured.shape) > 1
        if steep and np.median((measured.power[top] + measured.spread) / known) > 1.25:
            return fit_separable(measured, with_floor=True)
        return fit

    @property
    def model(self) -> Separable:
        """``fit``, unless it has more power at low frequencies than there is.

        That befalls a spectrum that is round and not a product, as in MRI with an elliptical
        shutter. It is then fitted where its power lies.
        """
        fit, order = self.fit, self.bands.orders.sum(0)
        low = (order > 1) & (order < 6)
        if self.measured.spread or not low.any() or len(self.blocks.shape) == 1:
            return fit
        there = np.median(self.measured.power[low] / fit.power[low])
        if there > 0.9 - 2 * self.measured.scatter / math.sqrt(low.sum()):
            return fit
        fit = fit_separable(self.measured, tolerance=2 * fit.variance)
        there = self.measured.power[order > 2].sum() / fit.power[order > 2].sum()
        return replace(fit, variance=fit.variance * min(there, 1))

    def _between(self, low: float, high: float) -> slice:
        first = int(low * len(self.blocks))
        return slice(first, max(int(high * len(self.blocks)), first + 1))
