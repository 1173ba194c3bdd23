"""Many TIFF files of one shape as one stack, in the natural order of their names."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sandwich_dask.errors import InputError, warn
from sandwich_dask.formats.common.axes import Axis
from sandwich_dask.formats.common.base import Source
from sandwich_dask.formats.common.reading import FileArray, Region, blaming, slab_shape
from sandwich_dask.formats.tiff.source import open_tiff
from sandwich_dask.formats.tiff.write import TiffImage
from sandwich_dask.storage.location import Location

_COUNTERS = {  # the word before a number, and the axis that it counts
    **dict.fromkeys(("c", "ch", "chan", "channel"), "c"),
    **dict.fromkeys(("t", "tp", "time"), "t"),
    **dict.fromkeys(("pos", "position", "tile"), "r"),
}
_CHECKED_FIRST = 2_000  # local files; beyond that, each is checked when it is read


@dataclass(frozen=True, eq=False)
class _Stack(FileArray):
    files: tuple[Location, ...]
    outer: int  # how many axes run across the files
    form: str  # what all must share
    look_beside: bool

    def plane(self, number: int) -> TiffImage:
        with blaming(file := self.files[number], was_there=True):
            image = _one_image(file, self.look_beside)
        if _form(image) != self.form:
            raise InputError(
                f"{file} is {_form(image)}, but {self.files[0].name} is {self.form}, so they do "
                "not stack. Choose the planes with a glob, as in 'planes/ch0_*.tif'."
            )
        return image

    def read(self, region: Region) -> NDArray[Any]:
        block = np.empty([part.stop - part.start for part in region], self.dtype)
        for index in np.ndindex(block.shape[: self.outer]):
            cell = [i + part.start for i, part in zip(index, region, strict=False)]
            number = int(np.ravel_multi_index(cell, self.shape[: self.outer]))
            block[index] = self.plane(number).data[region[self.outer :]]
        return block


def _one_image(file: Location, look_beside: bool) -> TiffImage:
    if not isinstance(image := open_tiff(file, look_beside=look_beside), TiffImage):
        raise InputError(f"{file} holds several images, so it is no plane. Give it on its own.")
    return image


def _form(image: TiffImage) -> str:
    place = f" from {[axis.origin for axis in image.axes]} on the map" if image.on_map else ""
    return f"{image.data.shape} of {image.data.dtype}{place}"


def open_planes(files: Sequence[Location], where: str) -> Source:
    """``files`` along one new axis, or along several where their names count channels or times."""
    files = sorted(files, key=lambda file: (_tokens(file.name), file.name))
    whole = open_tiff(files[0])
    if {file.name for file in files[1:]} <= {file.name for file in whole.companions}:
        return whole  # one file, or a set that describes itself
    first = _one_image(files[0], True)
    names, shape = _outer_axes([file.name for file in files], first, where)
    spare = {axis.name: axis for axis in first.spare}
    axes = (*(spare.get(name, Axis.stated(name)) for name in names), *first.axes)
    plane = first.data
    chunks = slab_shape(shape + plane.shape, (1,) * len(shape) + plane.chunks)
    stack = _Stack(
        *(where, shape + plane.shape, plane.dtype, tuple(map(min, chunks, shape + plane.shape))),
        *(tuple(files), len(shape), _form(first), bool(first.companions)),
    )
    is_quick = files[0].local and len(files) <= _CHECKED_FIRST
    for number in range(1, len(files)) if is_quick else [len(files) - 1]:
        stack.plane(number)
    bands = None if first.style.bands is None else first.style.bands + len(shape)
    style = replace(first.style, bands=bands, xml=None, masked=False)
    notes = {names[-1]: f"{len(files)} files, from {files[0].name} to {files[-1].name}"}
    return replace(
        first, where=where, data=stack, axes=axes, style=style, notes=notes, is_renamed=True
    )


def _tokens(name: str) -> list[Any]:
    """Text and numbers in turn, so that plane 2 sorts before plane 10."""
    parts = re.split(r"(\d+)", re.sub(r"(\.ome)?\.\w+$", "", name.lower()))
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def _outer_axes(
    names: Sequence[str], first: TiffImage, where: str
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The names and lengths of the axes that run across the files."""
    usual = "n" if first.on_map else next(dim for dim in "ztrn" if dim not in first.dims)
    tokens = [_tokens(name) for name in names]
    if len({len(each) for each in tokens}) > 1:
        odd = min(names, key=lambda name: sum(len(t) == len(_tokens(name)) for t in tokens[:99]))
        warn(f"{where}: {odd} is named unlike the other planes. A glob can leave it out.")
        return (usual,), (len(names),)

    counters: list[tuple[str, list[Any]]] = []  # each varying part, with the axis that it tells
    for k, column in enumerate(zip(*tokens, strict=True)):
        distinct = list(dict.fromkeys(column))
        if len(distinct) > 1:
            word = re.findall(r"([a-z]*)[-_ ]?$", tokens[0][k - 1])[0] if k % 2 else ""
            repeats = not k % 2 and len(distinct) < len(names)  # as in dapi_1, dapi_2, gfp_1
            counters.append(("c" if repeats else _COUNTERS.get(word, ""), distinct))
    dims = tuple(dim or usual for dim, _ in counters)
    shape = tuple(len(distinct) for _, distinct in counters)
    if math.prod(shape) == len(names) and len({*dims, *first.dims}) == len(dims) + len(first.dims):
        for dim, (_, distinct) in zip(dims, counters, strict=True):
            steps = np.diff(distinct) if isinstance(distinct[0], int) else np.ones(1)
            if dim in "zt" and steps.max() > 1.5 * steps.min():
                warn(
                    f"{where}: the files' numbers skip after {distinct[steps.argmax()]}, "
                    "yet the planes are taken to be evenly spaced."
                )
        return dims, shape
    if any(dim in ("c", "r") and len(distinct) < len(names) for dim, distinct in counters):
        raise InputError(
            f"The names in {where} count channels or positions, which do not all have the same "
            "planes. Choose one with a glob, as in 'planes/ch0_*.tif'."
        )
    return (usual,), (len(names),)
