"""The spectra of overlapping blocks, and the way back from them.

Blocks overlap by half and are tapered by a sine. Their frequencies lie at odd multiples of half
a cycle a block, so that a constant reaches only the two lowest. Being complex, the transform
tells each direction from its mirror image, and so an edge takes fewer coefficients than in a DCT.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray


@dataclass(frozen=True)
class Blocks:
    """How one axis is cut. Blocks that are not ``lapped`` lie end to end, and take a DCT."""

    size: int
    lapped: bool
    halved: bool = False  # real data needs only the positive frequencies of one lapped axis

    @property
    def hop(self) -> int:
        return self.size // 2 if self.lapped else self.size

    @property
    def lowest(self) -> slice:
        """The frequencies that a constant reaches, each with the same real coefficient."""
        return slice(2 if self.lapped and not self.halved else 1)

    @property
    def gain_of_mean(self) -> float:
        """That coefficient, for a constant of one."""
        return float(self.basis[:, 0].sum().real)

    def count(self, cells: int) -> int:
        return (cells - self.size) // self.hop + 1

    def cells(self, blocks: slice, within: slice = slice(0, None)) -> slice:
        """Those under some of the blocks that are laid ``within``."""
        start, last = (within.start + i * self.hop for i in (blocks.start, blocks.stop - 1))
        return slice(start, last + self.size)

    @functools.cached_property
    def basis(self) -> AnyArray:
        """(size, frequencies), with columns of length one."""
        at, k = (np.arange(self.size) + 0.5) / self.size, np.arange(self.size)
        if not self.lapped:
            return np.asarray(np.cos(np.pi * np.outer(at, k)) * np.sqrt((2 - (k == 0)) / self.size))
        cycles = k[: self.hop] + 0.5 if self.halved else k - 0.5
        waves = np.exp(-2j * np.pi * np.outer(at - 0.5, cycles))
        return np.asarray(waves * np.sin(np.pi * at)[:, None] / np.sqrt(self.hop))

    def powers(self, autocorrelation: Sequence[float]) -> FloatArray:
        """The variance at each frequency, of noise with this autocorrelation and variance one."""
        lags = np.pad(autocorrelation, (0, self.size))
        covariance = lags[np.abs(np.subtract.outer(range(self.size), range(self.size)))]
        return np.asarray((self.basis.conj() * (covariance @ self.basis)).sum(axis=0).real)

    def spread(self, values: AnyArray, axis: int) -> AnyArray:
        """From a value for each block to their tapered sum, at the cells that two blocks cover."""
        values = np.moveaxis(values, axis, 0)
        if self.lapped:
            rise = np.sin(np.pi * (np.arange(self.hop) + 0.5) / self.size) ** 2
            rise = rise.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
            values = values[:-1, None] + rise * np.diff(values, axis=0)[:, None]
        else:
            values = np.repeat(values[:, None], self.size, axis=1)
        return np.moveaxis(values.reshape(-1, *values.shape[2:]), 0, axis)


def analyse(cells: AnyArray, axes: Sequence[Blocks]) -> AnyArray:
    """The spectra of real ``cells``, shaped (blocks, frequencies, blocks, frequencies, ...)."""
    values, shape = np.ascontiguousarray(cells), []
    # Each step takes the first axis and appends its result, so all are large matrix products.
    for n, blocks in zip(cells.shape, axes, strict=True):
        rows, count = values.reshape(n, -1), blocks.count(n)
        shape += [count, blocks.basis.shape[1]]
        if blocks.size == 1:
            values = np.ascontiguousarray(rows.T)
            continue
        step, item = rows.shape[1] * rows.itemsize, rows.itemsize
        taken = as_strided(
            rows, (count, rows.shape[1], blocks.size), (blocks.hop * step, item, step)
        )
        values = np.empty((rows.shape[1], count, blocks.size), rows.dtype)
        np.matmul(taken, _matrices(blocks, rows.dtype)[0], out=values.swapaxes(0, 1))
        if blocks.halved:
            values = values.view(np.result_type(values, np.complex64))
    return values.reshape(shape)


def synthesise(spectra: AnyArray, axes: Sequence[Blocks]) -> AnyArray:
    """The sum of the blocks. It undoes ``analyse``, but for the outer half of the outer blocks."""
    values, shape = spectra, list[int]()
    for count, blocks in zip(spectra.shape[-2::-2], axes[::-1], strict=True):
        shape.insert(0, blocks.cells(slice(0, count)).stop)
        if blocks.halved:
            values = values.view(values.real.dtype)
        taken, hop = values.reshape(-1, count, blocks.size).transpose(1, 2, 0), blocks.hop
        if blocks.size == 1:
            values = np.ascontiguousarray(taken)
            continue
        values = parts = _matrices(blocks, values.dtype)[1] @ taken
        if blocks.lapped and count > 1:
            values = np.empty((count + 1, hop, parts.shape[2]), parts.dtype)
            np.add(parts[1:, :hop], parts[:-1, hop:], out=values[1:-1])
            values[0], values[-1] = parts[0, :hop], parts[-1, hop:]
    return values.reshape(shape)


@functools.cache
def _matrices(blocks: Blocks, dtype: np.dtype[Any]) -> tuple[AnyArray, AnyArray]:
    """There and back. A halved axis gives real and imaginary parts in turn."""
    there = blocks.basis.view(float) if blocks.halved else blocks.basis
    back = there.conj() / (2 if blocks.lapped and not blocks.halved else 1)
    return there.astype(dtype), back.astype(dtype)
