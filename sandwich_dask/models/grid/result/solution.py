"""What a fit consists of: where it lies, and what was solved."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.windows import Chunks
from sandwich_dask.errors import warn
from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.noise.record import CORRELATED, Noise
from sandwich_dask.maths.noise.slices import NoiseBySlice
from sandwich_dask.maths.pspline import response
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.models.grid.result.local import Source
from sandwich_dask.models.inputs.arguments import Dimensions
from sandwich_dask.models.inputs.coordinates import Scale


@dataclass(frozen=True, eq=False)
class Grid:
    """``axes`` and ``scales`` go with ``positions``."""

    dimensions: Dimensions
    axes: tuple[Axis, ...]
    scales: tuple[Scale, ...]
    per: tuple[int, ...]  # ascending
    chunks: Chunks | None  # None: the input was in memory
    dtype: np.dtype[Any]  # of the output

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dimensions.shape

    @property
    def positions(self) -> tuple[int, ...]:
        """The smoothed axes."""
        return self.dimensions.smoothed

    @property
    def slices(self) -> tuple[int, ...]:
        """The shape of anything that has one value for each slice along ``per``."""
        return tuple(self.shape[k] for k in self.per)

    @property
    def bands(self) -> dict[int, Band]:
        return {k: axis.band for k, axis in zip(self.positions, self.axes, strict=True)}

    @property
    def rotations(self) -> dict[int, FloatArray]:
        return {k: a.spectrum.rotation for k, a in zip(self.positions, self.axes, strict=True)}

    def spread(self, values: AnyArray, position: int | None = None) -> AnyArray:
        """Lay (*slices,), or (*slices, n) along ``position``, out to broadcast on the grid."""
        places = (*self.per, position) if position is not None else self.per
        padded = np.reshape(values, np.shape(values) + (1,) * (len(self.shape) - len(places)))
        return np.moveaxis(padded, range(len(places)), places)

    def shrinkages(self, lam: FloatArray) -> dict[int, FloatArray]:
        """Each axis's shrinkage at ``lam``, (*slices, d), laid out to broadcast on the core."""
        return {
            k: self.spread(axis.spectrum.shrinkage(lam[..., i]), k)
            for i, (k, axis) in enumerate(zip(self.positions, self.axes, strict=True))
        }


@dataclass(frozen=True, eq=False)
class Solution:
    """The statistics have the shape ``Grid.slices``."""

    coefficients: Any  # NumPy, or a dask array whose blocks ``np.asarray`` takes
    lam: FloatArray  # (*slices, d)
    rss: FloatArray
    edf: FloatArray
    cells: FloatArray  # those that were used
    profiles: FloatArray  # (*slices, d, 2, points): lam, and the log criterion there
    holes: Any = None  # where output is NaN, packed as in ``engine.weighted.holes``
    weighted: bool = False  # the fit had holes or weights, so its smoother is not separable
    # For the errors of a weighted fit: its cells' weights, or their means in bins; and their mean.
    weights: Any = None
    typical_weight: float = 1.0
    source: Source | None = None  # of a local fit, whose ``coefficients`` and ``holes`` are None
    noise: NoiseBySlice | None = None  # None: it was taken to be white, and not measured
    # If the noise differs between carried slices: each one's sd over that of all, laid out to
    # broadcast on the grid. It is a single 1 if they would have taken too long to read.
    levels: FloatArray | None = None

    @property
    def sigma(self) -> FloatArray:
        """The noise sd. Residuals understate correlated noise, so that is as it was measured."""
        if self.noise is None:
            return self.residual_sd
        return np.where(self.noise.kind == CORRELATED, self.noise.sd, self.residual_sd)

    @property
    def residual_sd(self) -> FloatArray:
        """``sqrt(rss / (cells - edf))``; NaN if the fit interpolates."""
        spare = self.cells - self.edf
        return np.asarray(np.sqrt(self.rss / np.where(spare > 1e-9 * self.cells, spare, np.nan)))

    @property
    def noises(self) -> NoiseBySlice:
        """``noise``, or else white noise of the residuals' sd."""
        sds, axes = np.nan_to_num(self.residual_sd), self.lam.shape[-1]
        if self.noise is not None:
            return self.noise
        return NoiseBySlice(sds.shape, tuple(Noise.white(sd, axes) for sd in sds.flat))

    def error_sd(self, grid: Grid) -> FloatArray:
        """The sd of the white noise that would give these errors, to broadcast on the grid."""
        if self.levels is not None and self.levels.size == 1:
            warn(
                "The noise differs between the slices that are carried along, and the standard "
                "errors are those of their average. Name that dimension in per to follow each."
            )
        sd, orders = np.array(self.sigma), [axis.penalty_order for axis in grid.axes]
        for index, noise in zip(np.ndindex(grid.slices), self.noises.flat, strict=True):
            if noise.kind == CORRELATED:
                pairs = zip(grid.axes, self.lam[index], strict=True)
                kept = [float(response.edf(axis, lam)) / len(axis) for axis, lam in pairs]
                sd[index] = noise.passed(kept, orders)
        return np.asarray(grid.spread(sd) * (1 if self.levels is None else self.levels))
