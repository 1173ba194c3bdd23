"""Reading arrays, axes and per-axis options as users give them."""

import itertools
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.models.inputs.coordinates import Scale
from sandwich_dask.storage.inputs import guarded

_T = TypeVar("_T")
# One value, a sequence over the smoothed axes, or a mapping by name or position.
PerAxis: TypeAlias = _T | Sequence[_T | None] | Mapping[Any, _T | None] | None
AxisSpec: TypeAlias = Hashable | Sequence[Hashable] | None


def as_array(array: Any, label: str = "The array") -> Any:
    """A NumPy array, or a lazy one left as it is. Raises unless it holds real numbers."""
    if isinstance(array, Mapping) or hasattr(array, "array_keys"):
        raise InputError(f"{label} is a {type(array).__name__}. Give one of the arrays in it.")
    if hasattr(array, "dims") and hasattr(array, "data"):
        array = guarded(array).data
    if isinstance(array, np.matrix) or not hasattr(array, "chunks"):
        if isinstance(array, str) or hasattr(array, "__fspath__"):
            raise InputError(f"{label} is a path. Open it first, or use smooth_store.")
        array = array if np.ma.isMaskedArray(array) else np.asarray(array)
    if np.dtype(array.dtype).kind not in "biuf":
        way = "the real and imaginary parts apart" if array.dtype.kind == "c" else "numbers"
        raise InputError(
            f"{label} has dtype {array.dtype}, but must hold real numbers. Smooth {way}."
        )
    if np.isnan(array.shape).any():
        raise InputError(f"{label} has chunks of unknown size. Call compute_chunk_sizes() first.")
    if not array.shape or 0 in array.shape:
        raise InputError(f"{label} has shape {array.shape}. Give at least one axis and one cell.")
    return guarded(array)


def output_dtype(dtype: Any) -> np.dtype[Any]:
    """float64 for input that float32 could not hold, and float32 for the rest."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float64 if dtype.itemsize >= (8 if dtype.kind == "f" else 4) else np.float32)


def whole_number(value: Any, label: str, low: int, high: float = np.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not low <= int(value) <= high
    ):
        bounds = f"of at least {low}" if high == np.inf else f"from {low} to {high}"
        raise InputError(f"{label} is {value!r}. Give a whole number {bounds}.")
    return int(value)


def one_of(value: Any, label: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{label} is {value!r}. Give one of {', '.join(map(repr, choices))}.")
    return value


@dataclass(frozen=True)
class Dimensions:
    """An array's axes, and which of them are smoothed."""

    shape: tuple[int, ...]
    names: tuple[Hashable, ...] | None
    smoothed: tuple[int, ...]  # in the order that the user gave

    @classmethod
    def parse(
        cls,
        shape: Sequence[int],
        names: Sequence[Hashable] | None,
        axis: AxisSpec,
        per: AxisSpec = None,
    ) -> "Dimensions":
        """With no ``axis``, all but ``per`` are smoothed."""
        if names is not None and not len(set(names)) == len(names) == len(shape):
            raise InputError(f"dims is {tuple(names)}. Give {len(shape)} names, all different.")
        every = cls(tuple(map(int, shape)), None if names is None else tuple(names), ())
        apart = every.positions(per, "per")
        if axis is None:
            smoothed = tuple(k for k in range(len(shape)) if k not in apart)
        else:
            smoothed = every.positions(axis, "axis" if names is None else "dim")
        if both := [k for k in smoothed if k in apart]:
            raise InputError(
                f"per names {every.label(both[0])}, which is smoothed. "
                "Leave it out of one or the other."
            )
        if not smoothed:
            raise InputError("No dimension is left to smooth. Name at least one.")
        return cls(every.shape, every.names, smoothed)

    def name(self, position: int) -> Hashable:
        return position if self.names is None else self.names[position]

    def label(self, position: int) -> str:
        """The axis as a message names it."""
        return f"axis {position}" if self.names is None else repr(self.names[position])

    def position(self, key: Hashable, option: str) -> int:
        ndim = len(self.shape)
        if self.names is not None and key in self.names:
            return self.names.index(key)
        if (
            isinstance(key, numbers.Integral)
            and not isinstance(key, bool)
            and -ndim <= int(key) < ndim
        ):
            return int(key) % ndim
        known = ", ".join(repr(self.name(k)) for k in range(ndim))
        raise InputError(
            f"{option} names {key!r}, which is no dimension of the array. Choose from {known}."
        )

    def positions(self, keys: AxisSpec, option: str) -> tuple[int, ...]:
        if isinstance(keys, dict):
            raise InputError(
                f"{option} is {keys!r}, but takes names alone. Give the amount of smoothing as "
                "fwhm, edf or lam."
            )
        found = tuple(self.position(key, option) for key in as_tuple(keys))
        if len(set(found)) < len(found):
            raise InputError(
                f"{option} is {keys!r}, which names a dimension twice. Name each once."
            )
        # A set's order changes from run to run, and per-axis values would follow it.
        return tuple(sorted(found)) if isinstance(keys, set | frozenset) else found

    def per_axis(self, value: Any, option: str, default: Any = None) -> list[Any]:
        """One entry for each smoothed axis, with ``default`` for None and for those left out."""
        if isinstance(value, Mapping):
            given = {self.position(key, option): entry for key, entry in value.items()}
            for k in given.keys() - set(self.smoothed):
                if given[k] is not None:
                    raise InputError(
                        f"{option} names {self.label(k)}, which is not smoothed. Smooth that "
                        f"dimension too, or leave it out of {option}."
                    )
            values = [given.get(k) for k in self.smoothed]
        elif isinstance(value, list | tuple | range) or np.ndim(value):
            values = list(value)
            if len(values) != len(self.smoothed):
                listed = ", ".join(repr(self.name(k)) for k in self.smoothed)
                count = (
                    "1 dimension is"
                    if len(self.smoothed) == 1
                    else f"{len(self.smoothed)} dimensions are"
                )
                raise InputError(
                    f"{option} has {len(values)} value{'s' * (len(values) != 1)}, but {count} "
                    f"smoothed ({listed}). Give one value, or one for each."
                )
        else:
            values = [value] * len(self.smoothed)
        return [default if entry is None else _plain(entry) for entry in values]

    def vectors(self, coords: Any) -> list[Any]:
        """``coords`` as one vector, or None, for each smoothed axis."""
        if isinstance(coords, Mapping):
            coords = {
                key: x for key, x in coords.items() if self.position(key, "coords") in self.smoothed
            }
        elif np.iterable(coords) and all(
            x is not None and not np.ndim(x) for x in itertools.islice(coords, 16)
        ):
            return [coords] * len(self.smoothed)
        return self.per_axis(coords, "coords")

    def coordinates(self, coords: Any) -> tuple[list[Scale], list[Any]]:
        """Each smoothed axis's scale and samples as floats: by default 0, 1, 2 and so on."""
        scales, samples = [], []
        for k, values in zip(self.smoothed, self.vectors(coords), strict=True):
            label, n = f"The coords of {self.label(k)}", self.shape[k]
            values = np.arange(n) if values is None else values
            scales.append(Scale.of(values, label))
            samples.append(scales[-1].floats(values, label))
            if len(samples[-1]) != n:
                raise InputError(
                    f"{label} have {len(samples[-1])} values. Give {n}, one for each sample."
                )
        return scales, samples


def as_tuple(keys: AxisSpec) -> tuple[Hashable, ...]:
    if keys is None:
        return ()
    return tuple(keys) if np.iterable(keys) and not isinstance(keys, str) else (keys,)


def _plain(value: Any) -> Any:
    """A NumPy scalar for an array of no dimensions."""
    return np.asarray(value)[()] if getattr(value, "shape", None) == () else value
