"""Keeping, in each block, the frequencies that stand out from the noise."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sandwich_dask.maths.adaptive.blocks import Blocks, analyse, synthesise
from sandwich_dask.maths.adaptive.diffusion import Variance
from sandwich_dask.maths.linalg.band import AnyArray


class Rule(NamedTuple):
    """A coefficient of power P, whose pilot has power Q, is kept in the share ``u / (1 + u)``.

    Here ``u = (P / threshold)**4 * (Q + doubt)``, with powers in units of the noise's.
    """

    threshold: float
    doubt: float
    fallback: float  # how much of the pilot's coefficient replaces what is not kept
    least: float  # a block's weight is one over the root of this plus its kept shares


def shrink(
    cells: AnyArray,
    pilot: AnyArray,
    inner: Sequence[slice],
    axes: Sequence[Blocks],
    lags: Sequence[Sequence[float]],
    rule: Rule,
    variance: Variance,
    compiled: bool = False,
) -> AnyArray:
    """The weighted mean of the shrunk blocks that cover ``inner``, laid out like ``cells``.

    It holds wherever blocks overlap in full. ``lags`` is the noise's autocorrelation along each
    axis, and the first axis counts slices.
    """
    halved = [k for k, blocks in enumerate(axes) if blocks.lapped][-1 if compiled else 0 :][:1]
    axes = [replace(blocks, halved=k in halved) for k, blocks in enumerate(axes)]
    # Zero-filled scans have no noise at all at the highest frequencies.
    powers = [np.maximum(b.powers(own), 1e-3) for b, own in zip(axes, lags, strict=True)]
    counts = [b.count(part.stop - part.start) for b, part in zip(axes, inner, strict=True)]
    out, weights = np.zeros(cells.shape, cells.dtype), np.empty(counts, cells.dtype)
    work = (_Compiled if compiled else _InNumpy)(axes, powers, rule, variance)
    for batch in _batches(counts, work.coefficients // math.prod(map(len, powers)), work.longest):
        under = tuple(b.cells(*spans) for b, *spans in zip(axes, batch, inner, strict=True))
        weights[batch] = work(cells, pilot, out, under)
    for k, blocks in reversed(list(enumerate(axes))):
        weights = blocks.spread(weights, k)
    rims = [blocks.hop * blocks.lapped for blocks in axes]
    out[tuple(slice(p.start + r, p.stop - r) for p, r in zip(inner, rims, strict=True))] /= weights
    return out


@dataclass
class _InNumpy:
    """Adds the weighted blocks at ``under`` to ``out``, and gives their weights."""

    axes: Sequence[Blocks]
    powers: Sequence[AnyArray]
    rule: Rule
    variance: Variance

    coefficients, longest = 2**17, 2**17  # of a batch; and its most blocks along the last axis

    def __call__(
        self, cells: AnyArray, pilot: AnyArray, out: AnyArray, under: tuple[slice, ...]
    ) -> AnyArray:
        axes, rule = self.axes, self.rule
        lowest = tuple(part for blocks in axes for part in (slice(None), blocks.lowest))
        frequencies = tuple(range(1, 2 * len(axes), 2))
        data, guide = analyse(cells[under], axes), analyse(pilot[under], axes)
        mean = data[lowest].real.mean(frequencies, keepdims=True)
        data[lowest] -= mean
        guide[lowest] -= guide[lowest].real.mean(frequencies, keepdims=True)
        own, other = np.abs(data) ** 2, np.abs(guide) ** 2
        power = functools.reduce(
            np.multiply.outer, [p[None].astype(own.dtype) for p in self.powers]
        )
        if self.variance.slope or not np.allclose(power, 1):
            power = power * self.variance.at(mean / math.prod(b.gain_of_mean for b in axes))
            own, other = own / power, other / power
        total = lost = rule.threshold**4 / (
            (own**2) ** 2 * (other + rule.doubt) + rule.threshold**4
        )
        for axis in frequencies:
            total = total.sum(axis, keepdims=True)
        weight = (np.maximum(lost.size // total.size - total, 0) + rule.least) ** -0.5
        data += lost * (rule.fallback * guide - data)
        data[lowest] += mean
        # Broadcasting over the few frequencies of the last axis would be slow.
        parts = data.view(cells.dtype)
        parts *= np.repeat(weight, parts.shape[-1], -1)
        out[under] += synthesise(data, axes)
        return np.asarray(weight.squeeze(frequencies))


@dataclass
class _Compiled(_InNumpy):
    """The same for contiguous float32 arrays, with two or more axes of which the last is lapped."""

    schemes: dict[tuple[int, ...], Any] = field(default_factory=dict)

    coefficients, longest = 2**21, 32

    def __call__(
        self, cells: AnyArray, pilot: AnyArray, out: AnyArray, under: tuple[slice, ...]
    ) -> AnyArray:
        from sandwich_dask.maths.adaptive.compiled import shrink_batch
        from sandwich_dask.maths.adaptive.scheme import scheme_for

        shape = cells[under].shape
        if shape not in self.schemes:
            self.schemes[shape] = scheme_for(shape[1:], self.axes[1:], self.powers[1:])
        counts = [blocks.count(n) for blocks, n in zip(self.axes, shape, strict=True)]
        weights = np.empty((counts[0], math.prod(counts[1:-1]), counts[-1]), "f4")
        lines = np.ravel_multi_index((*np.ogrid[under[:-1]], under[-1].start), cells.shape)
        arrays = (a.reshape(-1) for a in (cells, pilot, out))
        constants = np.array([*self.rule, *self.variance], "f4")
        shrink_batch(
            *arrays, weights, lines.reshape(len(lines), -1), self.schemes[shape], constants
        )
        return weights.reshape(counts)


def _batches(counts: Sequence[int], room: int, longest: int) -> Iterator[tuple[slice, ...]]:
    along: list[list[slice]] = []
    for count in reversed(counts):
        most = max(room if along else min(room, longest), 1)
        step = -(-count // -(-count // most))
        along.insert(0, [slice(at, min(at + step, count)) for at in range(0, count, step)])
        room //= step
    return itertools.product(*along)
