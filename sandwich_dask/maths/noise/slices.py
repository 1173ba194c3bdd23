"""Noise that differs from slice to slice."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.noise.record import Noise

_UNEQUAL = 1.4  # a ratio of sds that is worth following
_FEWEST = 16  # differences in a slice


@dataclass(frozen=True, repr=False)
class NoiseBySlice:
    """One ``Noise`` for each slice along ``per``. Index it for one, or ask for arrays of all."""

    shape: tuple[int, ...]
    flat: tuple[Noise, ...]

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


def unequal(sd: FloatArray, count: FloatArray) -> bool:
    """Whether the results of ``roughness`` differ by more than chance, and enough to matter."""
    known = np.isfinite(sd)
    if known.sum() < 2:
        return False
    logs, chance = np.log(sd[known]), 1.5 / np.sqrt(count[known])
    deviations = (logs - np.median(logs)) / chance
    scattered = np.mean(deviations**2) > 1 + 6 * math.sqrt(2 / len(logs))
    return bool(scattered and np.ptp(logs) > math.log(_UNEQUAL))
