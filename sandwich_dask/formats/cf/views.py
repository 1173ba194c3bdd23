"""A tree with its axes renamed, or cut to a region. Nothing is read."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.formats.cf.arrays import in_memory
from sandwich_dask.formats.common.reading import Region
from sandwich_dask.formats.common.tree import Node, Tree, join, split, unnamed_dims
from sandwich_dask.formats.common.views import crop

_NAMING = ("coordinates", "cell_methods", "compress", "sample_dimension", "instance_dimension")
_EXTENT = r"geospatial_.*(min|max|bounds.*)|time_coverage_(start|end|duration)|\w+most_l\w+itude"
_SMALL_CELLS = 2**20


def dims_of(node: Node) -> tuple[str, ...]:
    return node.dims or unnamed_dims(node.data.ndim)


def renamed(tree: Tree, model: Node, names: Sequence[str]) -> Tree:
    """``model``'s dimensions get ``names`` wherever they occur, and their coordinates follow."""
    new = dict(zip(model.dims or (), names, strict=False))

    def moved(path: str) -> str:
        return join(split(path)[0], new.get(split(path)[1], split(path)[1]))

    arrays: dict[str, Node] = {}
    for path, node in tree.arrays.items():
        if node.dims is not None:
            dims = tuple(new.get(dim, dim) for dim in node.dims)
        else:
            dims = tuple(names) if node.data.shape == model.data.shape else None  # type: ignore[assignment]
        attrs = node.attrs | {
            key: re.sub(r"[^\s:()]+", lambda word: new.get(word[0], word[0]), node.attrs[key])
            for key in _NAMING
            if isinstance(node.attrs.get(key), str)
        }
        place = moved(path) if node.dims == (split(path)[1],) else path
        taken = [dim for dim in node.dims or () if dim in names and dim not in new]
        if place in arrays or (taken and model.dims):
            raise InputError(
                f"axes gives the name {(taken or [place])[0]!r}, which the source already uses for "
                "something else. Choose another."
            )
        arrays[place] = replace(node, dims=dims, attrs=attrs)
    dimensions = {moved(path): size for path, size in tree.dimensions.items()}
    return replace(tree, arrays=arrays, dimensions=dimensions)


def cropped(tree: Tree, path: str, region: Region) -> tuple[Tree, list[str]]:
    """Every array cut as the one at ``path`` is, and the large ones that could not be, left out.

    The result keeps its place: a dimension without a coordinate gets its positions in the whole.
    """
    model = tree.arrays[path]
    cuts = {
        (dim, size): part
        for dim, size, part in zip(dims_of(model), model.data.shape, region, strict=True)
        if part != slice(0, size)
    }
    starts = {dim: part.start for (dim, _), part in cuts.items()}
    arrays, left_out = {}, []
    for name, node in tree.arrays.items():
        shape = node.data.shape
        keys = list(zip(dims_of(node), shape, strict=True))
        is_akin = shape == model.data.shape if None in (node.dims, model.dims) else True
        if is_akin and any(key in cuts for key in keys):
            data = crop(node.data, tuple(cuts.get(key, slice(0, key[1])) for key in keys))
            attrs = {key: value for key, value in node.attrs.items() if key != "actual_range"}
            attrs |= {} if node.dims else {"first_cell": starts}
            arrays[name] = replace(node, data=data, attrs=attrs, chunks=data.chunks)
        elif is_akin or math.prod(shape) <= _SMALL_CELLS:
            arrays[name] = replace(node, attrs=_shifted(node.attrs, starts, dims_of(model)))
        else:
            left_out.append(f"{name!r} is on another grid than the region, and is left out.")
    labelled = {(split(name)[1], *node.data.shape[:1]) for name, node in tree.arrays.items()}
    for (dim, size), part in cuts.items():
        place = join(split(path)[0], dim)
        if model.dims and (dim, size) not in labelled and place not in (*arrays, *tree.groups):
            positions = in_memory(np.arange(part.start, part.stop, dtype=np.int32))
            attrs = {"long_name": "position in the whole array"}
            arrays[place] = Node(positions, (dim,), attrs, positions.chunks)
    dimensions = {
        name: size and len(range(size)[cuts.get((split(name)[1], size), slice(None))])
        for name, size in tree.dimensions.items()
    }
    groups = {name: without_extent(attrs) for name, attrs in tree.groups.items()}
    return replace(tree, groups=groups, arrays=arrays, dimensions=dimensions), left_out


def without_extent(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if not re.fullmatch(_EXTENT, key, re.I)}


def _shifted(attrs: dict[str, Any], starts: Mapping[str, int], dims: Sequence[str]) -> Any:
    """GDAL's own record of a raster's corner, moved to the region's."""
    try:
        x, dx, x_by_row, y, y_by_column, dy = map(float, attrs["GeoTransform"].split())
        row, column = (starts.get(dim, 0) for dim in dims[-2:])
    except (KeyError, AttributeError, ValueError):
        return attrs
    x, y = x + column * dx + row * x_by_row, y + column * y_by_column + row * dy
    return attrs | {"GeoTransform": " ".join(map(repr, (x, dx, x_by_row, y, y_by_column, dy)))}
