"""Diffusion that stops at edges (Perona and Malik, 1990), one step at a time."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray

_BATCH = 2**16  # cells at a time, which the cache holds


class Step(NamedTuple):
    diagonal: bool  # towards the corners of a cell, and not its faces
    edge: float  # a difference of this many noise sd flows at a quarter of the rate
    rate: float


class Variance(NamedTuple):
    """That of the noise, as a line in the signal."""

    base: float = 1.0
    slope: float = 0.0
    least: float = 0.01

    def at(self, signal: AnyArray) -> AnyArray:
        return np.maximum(self.base + self.slope * signal, self.least)


def diffuse(
    cells: AnyArray, axes: Sequence[int], step: Step, variance: Variance, compiled: bool = False
) -> AnyArray:
    """``cells`` after one step. The outermost along ``axes`` become meaningless."""
    strides = [math.prod(cells.shape[k + 1 :]) for k in axes]
    if step.diagonal:
        signs = itertools.product((1, -1), repeat=len(axes) - 1)
        strides = [int(np.dot(strides, (1, *sign))) for sign in signs]
    # In the flattened array every neighbour is a fixed distance away, so no loop is short.
    flat, edge, rate = cells.ravel(), step.edge**2, step.rate * step.edge**4 / len(strides)
    out = flat.copy()
    if compiled:
        from sandwich_dask.maths.adaptive.compiled import add_flows

        add_flows(flat, out, np.array(strides), np.array([edge, rate, *variance], "f4"))
    else:
        _add_flows(flat, out, strides, edge, rate, variance)
    return out.reshape(cells.shape)


def _add_flows(
    flat: AnyArray,
    out: AnyArray,
    strides: Sequence[int],
    edge: float,
    rate: float,
    variance: Variance,
) -> None:
    for start, stride in itertools.product(range(0, len(flat), _BATCH), strides):
        stop = max(min(start + _BATCH, len(flat) - stride), start)
        here, there = slice(start, stop), slice(start + stride, stop + stride)
        flow = flat[there] - flat[here]
        resistance = np.square(flow)
        if variance.slope:
            resistance /= variance.at(flat[here] + flow / 2)
        resistance += edge
        flow /= np.square(resistance, out=resistance)
        flow *= rate
        out[here] += flow
        out[there] -= flow
