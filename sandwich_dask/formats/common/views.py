"""A part of a lazy array, its axes reversed, and the checks of ``--region`` and ``--axes``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import LazyArray
from sandwich_dask.formats.common.reading import FileArray, Region


@dataclass(frozen=True, eq=False)
class _Cropped(FileArray):
    whole: LazyArray
    corner: tuple[int, ...]

    def read(self, region: Region) -> NDArray[Any]:
        pairs = zip(region, self.corner, strict=True)
        return self.whole[tuple(slice(part.start + at, part.stop + at) for part, at in pairs)]


def crop(array: LazyArray, region: Region) -> LazyArray:
    """``array[region]``, unread. Its chunks count from the region's corner, as a target's do."""
    shape = tuple(part.stop - part.start for part in region)
    if shape == array.shape:
        return array
    where, corner = getattr(array, "where", "the source"), tuple(part.start for part in region)
    chunks = tuple(map(min, array.chunks, shape))
    return _Cropped(where, shape, array.dtype, chunks, array, corner)


@dataclass(frozen=True, eq=False)
class _Reversed(FileArray):
    stored: LazyArray

    def read(self, region: Region) -> NDArray[Any]:
        return self.stored[region[::-1]].T


def reverse_axes(array: FileArray) -> LazyArray:
    return _Reversed(array.where, array.shape[::-1], array.dtype, array.chunks[::-1], array)


def region_slices(region: Mapping[Any, slice], dims: Sequence[str], shape: Sequence[int]) -> Region:
    """One explicit slice for each of ``dims``. The keys of ``region`` are names or positions."""
    places = {str(k - shift): k for k in range(len(dims)) for shift in (0, len(dims))}
    places |= {dim: k for k, dim in enumerate(dims)}
    slices = [slice(0, size) for size in shape]
    for key, part in region.items():
        if (k := places.get(str(key))) is None:
            raise InputError(f"region names {key!r}, but the dimensions are {tuple(dims)}.")
        start, stop, step = part.indices(shape[k])
        if step != 1 or start >= stop:
            raise InputError(
                f"region takes {'a step' if step != 1 else 'no cell'} along {dims[k]!r}. "
                f"Give start:stop within 0:{shape[k]}."
            )
        slices[k] = slice(start, stop)
    return tuple(slices)


def checked_names(axes: Sequence[str], dims: Sequence[str], where: str) -> tuple[str, ...]:
    """``axes``, if they can take the place of ``dims``."""
    if not len(set(axes)) == len(axes) == len(dims):
        raise InputError(
            f"axes is {tuple(axes)}, but {where} has the axes {tuple(dims)}. "
            f"Give {len(dims)} different names, in that order."
        )
    return tuple(axes)
