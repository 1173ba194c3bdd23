"""Noise that differs from slice to slice."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.noise.record import Noise

_UNEQUAL = 1.4  # a ratio of sds that is worth following
_ROUGHNESS = math.sqrt(12) * math.gamma(0.75) ** 2 / math.pi  # of white noise of sd 1 on a line
_FEWEST = 16  # differences in a slice


@dataclass(frozen=True, repr=False)
class NoiseBySlice:
    """One ``Noise`` for each slice along ``per``. Index it for one, or ask for arrays of all."""

    shape: tuple[int, ...]
    flat: tuple[Noise, ...]

    def named(self, dims: Sequence[Hashable]) -> "NoiseBySlice":
        """With these names for the smoothed axes."""
        return replace(self, flat=tuple(replace(noise, dims=tuple(dims)) for noise in self.flat))

    def __getitem__(self, index: int | tuple[int, ...]) -> Any:
        places = np.arange(len(self.flat)).reshape(self.shape)[index]
        if not places.shape:
            return self.flat[places]
        return NoiseBySlice(places.shape, tuple(self.flat[i] for i in places.flat))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    @property
    def sd(self) -> FloatArray:
        """That of each slice."""
        return np.reshape([noise.sd for noise in self.flat], self.shape)

    @property
    def kind(self) -> AnyArray:
        """``"white"`` or ``"correlated"``, for each slice."""
        return np.reshape([noise.kind for noise in self.flat], self.shape)

    @property
    def correlation(self) -> Any:
        """For each smoothed axis, the lag-one correlation of each slice."""
        columns = np.transpose([noise.lag_one for noise in self.flat])
        return self.flat[0].by_axis(column.reshape(self.shape) for column in columns)

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON and for ``from_dict``."""
        return {"shape": list(self.shape), "flat": [noise.to_dict() for noise in self.flat]}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "NoiseBySlice":
        """The record that ``to_dict`` describes."""
        return cls(tuple(fields["shape"]), tuple(map(Noise.from_dict, fields["flat"])))

    def __repr__(self) -> str:
        kinds = " and ".join(np.unique(self.kind))
        span = f"{self.sd.min():.4g} to {self.sd.max():.4g}"
        return f"<Noise of {len(self.flat)} slices: {kinds}, sd {span}>"


def roughness(values: AnyArray, axes: int) -> FloatArray:
    """(2, *leading): a robust sd of fine differences over the last ``axes``, and their number.

    It is in proportion to the noise's sd, and NaN where too few cells are observed and vary.
    """
    own = tuple(range(-axes, 0))
    with np.errstate(invalid="ignore"):
        for k in sorted(own, key=lambda k: -values.shape[k])[:2]:
            values = np.diff(values, min(2, values.shape[k] - 1), k)
        roots = np.sqrt(np.abs(values))
        used = np.isfinite(roots) & (roots > 0)
    count = used.sum(own)
    mean = roots.sum(own, float, where=used) / np.where(count >= _FEWEST, count, np.nan)
    return np.stack([mean**2, count])


def typical_sd(lines: AnyArray) -> float | None:
    """The RMS of the white noise of ``lines``, (lines, cells), if it differs between them.

    The flattest blocks then all lie in the quietest lines, and do not speak for the others.
    """
    sd, count = roughness(lines[:: 1 + len(lines) // 512, :256], 1)
    if relative(sd, count, (0,)) is None:
        return None
    return float(np.sqrt(np.nanmean(sd**2)) / _ROUGHNESS)


def relative(sd: FloatArray, count: FloatArray, carried: tuple[int, ...]) -> FloatArray | None:
    """The results of ``roughness`` over their root mean square along ``carried``.

    They are 1 where unknown, or alike but for chance; and None if all are.
    """
    known = np.isfinite(sd)
    number = np.maximum(known.sum(carried, keepdims=True), 1)

    def mean(values: FloatArray) -> FloatArray:
        return np.asarray(values.sum(carried, keepdims=True, where=known) / number)

    logs = np.where(known, np.log(sd) - mean(np.log(sd)), 0)
    # The log of one result has a variance of about 2 / count.
    scattered = mean(logs**2 * count / 2) > 1.2 + 6 * np.sqrt(2 / number)
    unequal = scattered & (np.ptp(logs, carried, keepdims=True) > math.log(_UNEQUAL))
    if not unequal.any():
        return None
    return np.where(known & unequal, np.exp(logs) / np.sqrt(mean(np.exp(2 * logs)) + 1e-300), 1.0)
