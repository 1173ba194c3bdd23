"""The noise of an array: its level, and its correlation along each axis."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sandwich_dask.maths.linalg.band import FloatArray

AUTO, WHITE, CORRELATED = KINDS = ("auto", "white", "correlated")
_FREQUENCIES = 256


@dataclass(frozen=True, repr=False)
class Noise:
    """Noise whose covariance is ``sd**2`` times the product of each axis's autocorrelation.

    Made by ``estimate_noise``, and held by a fit as ``Fit.noise``.
    """

    sd: float  # the root of the mean variance, over the cells that have noise
    autocorrelation: tuple[tuple[float, ...], ...]  # for each smoothed axis: lags 0, 1, ...
    slope: float = 0.0  # of the variance against the signal, as counts have
    level: float = 0.0  # the signal at which the variance is ``sd**2``
    share: float = 1.0  # of the observed cells that have noise, which constant padding has not
    unclear: bool = False  # neighbours are alike, but that may be texture, so white is assumed
    dims: tuple[Hashable, ...] | None = None  # the names of the axes, if they came from xarray

    @classmethod
    def white(cls, sd: float, axes: int, **others: Any) -> "Noise":
        """Independent noise along so many axes."""
        return cls(float(sd), ((1.0,),) * axes, **others)

    @property
    def kind(self) -> str:
        """``"white"`` or ``"correlated"``."""
        return CORRELATED if any(len(lags) > 1 for lags in self.autocorrelation) else WHITE

    @property
    def correlation(self) -> Any:
        """The lag-one correlation along each smoothed axis; by name, if from xarray."""
        return self.by_axis(self.lag_one)

    @property
    def lag_one(self) -> tuple[float, ...]:
        """``correlation``, by position."""
        return tuple((*lags, 0.0)[1] for lags in self.autocorrelation)

    def by_axis(self, values: Iterable[Any]) -> Any:
        """One value for each smoothed axis, as users get them."""
        return tuple(values) if self.dims is None else dict(zip(self.dims, values, strict=True))

    def variance(self, signal: ArrayLike) -> FloatArray:
        """The variance of cells with this true value, in its shape."""
        line = self.sd**2 + self.slope * (np.asarray(signal) - self.level)
        return np.asarray(np.maximum(line, 0.01 * self.sd**2))

    def powers(self, axis: int, length: int, count: int | None = None) -> FloatArray:
        """The variance over ``sd**2`` of the first ``count`` orthonormal DCT-II coefficients.

        They are those of ``length`` samples along the smoothed axis ``axis``. The variance of a
        coefficient over several axes is ``sd**2`` times the product of these.
        """
        lags = np.array(self.autocorrelation[axis][1:length])
        h = np.arange(1, len(lags) + 1)
        angle = np.pi * np.arange(1, length if count is None else count)[:, None] / length
        overlap = (length - h) * np.cos(angle * h) - np.sin(angle * h) / np.sin(angle)
        return np.asarray(np.maximum(1 + 2 * np.vstack([length - h, overlap]) @ lags / length, 0))

    def in_core(
        self, lengths: Sequence[int], ranks: Sequence[int], observed: float = 1.0
    ) -> tuple[tuple[FloatArray, ...], ...]:
        """``SquaredCore.noise`` for axes of these lengths and ranks.

        The k-th direction of a spline's spectrum is all but the k-th cosine. If only a share of
        each cell's neighbours is ``observed``, and the others are imputed, white noise is added.
        """
        first, *rest = map(self.powers, range(len(lengths)), lengths, ranks)
        variance = self.share * self.sd**2
        ones = [np.ones(rank) for rank in ranks]
        white = (variance * (1 / observed - 1) * ones[0], *ones[1:])
        return ((variance * first, *rest), white)[: 1 + (observed < 1)]

    def passed(self, kept: Sequence[float], orders: Sequence[int]) -> float:
        """The sd of the white noise that has as much power where a smoother lets it through.

        The smoother keeps these shares of each axis's degrees of freedom, under penalties of
        these orders. With this sd, ``sd**2 diag(S)`` lies between the variance ``S Sigma S'`` and
        Wahba's ``S Sigma``, whose allowance for bias is too much for a smooth field in 3-D.
        """
        variance = self.sd**2
        for axis, (share, order) in enumerate(zip(kept, orders, strict=True)):
            cuts = np.geomspace(0.1, 10 * _FREQUENCIES, 200)[:, None]
            gains = 1 / (1 + (np.arange(_FREQUENCIES) / cuts) ** (2 * order))
            wahba, plain = np.stack([gains, gains**2]) @ self.powers(axis, _FREQUENCIES)
            through = wahba**0.75 * plain**0.25 / gains.sum(1)
            variance *= float(np.interp(share, gains.mean(1), through))
        return math.sqrt(variance)

    def to_dict(self) -> dict[str, Any]:
        """Every field, ready for JSON and for ``from_dict``."""
        return {
            **dataclasses.asdict(self),
            "autocorrelation": [list(lags) for lags in self.autocorrelation],
            "dims": None if self.dims is None else [str(dim) for dim in self.dims],
        }

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Noise":
        """The record that ``to_dict`` describes."""
        lags = tuple(map(tuple, fields["autocorrelation"]))
        dims = None if fields["dims"] is None else tuple(fields["dims"])
        return cls(**{**fields, "autocorrelation": lags, "dims": dims})

    def __repr__(self) -> str:
        lag_one = ", ".join(f"{r:.2f}" for r in self.lag_one)
        detail = f", lag-one correlation ({lag_one})" * (self.kind == CORRELATED)
        return f"<Noise: {self.kind}{' (assumed)' * self.unclear}, sd {self.sd:.4g}{detail}>"
