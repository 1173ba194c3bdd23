"""What a local fit can give along one axis, and the samples that each part of it needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, Band, FloatArray
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.pspline.stretch import Stretch, around


@dataclass(frozen=True, eq=False)
class Rows:
    """The fit, or its derivative of ``order``, at the axis's own samples."""

    axis: Axis
    halo: int
    order: int = 0

    def __len__(self) -> int:
        return len(self.axis)

    def homes(self, start: int, stop: int) -> AnyArray:
        """The sample nearest to each of these rows."""
        return np.arange(start, stop)

    def reach(self, start: int, stop: int) -> tuple[int, int]:
        """The samples that these rows depend on."""
        near = around(self.axis, 0, *self._span(start, stop), self.halo)
        return near.start, near.stop

    def band(self, near: Stretch, start: int, stop: int) -> Band:
        """From the coefficients of a stretch to these rows."""
        return near.at(start, stop, self.order)

    def _span(self, start: int, stop: int) -> tuple[int, int]:
        return start, stop


@dataclass(frozen=True, eq=False, kw_only=True)
class RowsAt(Rows):
    """The same at other coordinates, in any order."""

    x: FloatArray

    def __len__(self) -> int:
        return len(self.x)

    def homes(self, start: int, stop: int) -> AnyArray:
        return self._homes[start:stop]

    def band(self, near: Stretch, start: int, stop: int) -> Band:
        return near.basis.evaluate(self._within[start:stop], self.order)

    def _span(self, start: int, stop: int) -> tuple[int, int]:
        homes = self.homes(start, stop)
        return int(homes.min()), int(homes.max()) + 1

    @cached_property
    def _within(self) -> FloatArray:
        """``x``, moved into the first turn of a cyclic axis."""
        basis = self.axis.basis
        return basis.origin + basis.unit * basis.locate(self.x)[0] if basis.cyclic else self.x

    @cached_property
    def _homes(self) -> AnyArray:
        samples = self.axis.x
        sign = 1 if samples[0] < samples[-1] else -1
        return np.minimum(np.searchsorted(sign * samples, sign * self._within), len(samples) - 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Coefficients(RowsAt):
    """The coefficients themselves."""

    @classmethod
    def of(cls, axis: Axis, halo: int) -> "Coefficients":
        basis = axis.basis
        middles = basis.knot_vector[(basis.degree + 1) // 2 :][: basis.size]
        margin = round((basis.degree + 1) * axis.spacing)
        return cls(axis, halo + margin, x=basis.origin + basis.unit * middles)

    def band(self, near: Stretch, start: int, stop: int) -> Band:
        return Band(
            np.arange(start, stop) - near.offset, np.ones((stop - start, 1)), near.basis.size
        )

    @cached_property
    def _within(self) -> FloatArray:
        return self.x
