"""Write a scan, a stack or a bare array as a new OME-Zarr 0.5 image."""

from dataclasses import replace
from typing import cast

import dask.array as da
import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import Output, Source
from sandwich_dask.formats.common.tree import RECORD, Node
from sandwich_dask.formats.common.units import unit_name
from sandwich_dask.formats.ome.image import Level, write_pyramid
from sandwich_dask.formats.single import SingleSource
from sandwich_dask.formats.zarr.write import ZarrWriter

_KINDS = {"t": "time", "c": "channel", "s": "channel", "z": "space", "y": "space", "x": "space"}
_COARSEST = 512  # pixels along the longer side of the last level


def require_image(source: Source) -> SingleSource:
    dims = set(source.variable.dims) if isinstance(source, SingleSource) else set()
    if not {"y", "x"} <= dims <= set(_KINDS) or {"c", "s"} <= dims:
        raise InputError(
            f"{source.where} is not one image along t, c, z, y and x, so cannot become OME-Zarr. "
            "End the target's name in .zarr, without .ome."
        )
    return cast("SingleSource", source)


def write_image(source: Source, output: Output, writer: ZarrWriter) -> None:
    """Write ``output`` in OME's order of axes, with levels that halve y and x."""
    node = require_image(source).node
    dims = tuple(dim for dim in _KINDS if dim in output.variable.dims)
    order = [output.variable.dims.index(dim) for dim in dims]
    data, chunks = output.data.transpose(order), [node.chunks[axis] for axis in order]
    stated = node.attrs if output.variable.coords else {}
    spacing, units = stated.get("spacing", {}), stated.get("spacing_units", {})
    step = np.array([abs(spacing.get(dim, 1.0)) for dim in dims], dtype=float)

    levels: list[Level] = []
    while not levels or max(levels[-1].node.data.shape[-2:]) > _COARSEST:
        factors = np.array([2 ** len(levels) if dim in "yx" else 1 for dim in dims])
        shape = tuple((-(-np.array(data.shape) // factors)).tolist())
        level = Node(da.empty(shape, chunks=-1), dims, {}, tuple(map(min, chunks, shape)))
        levels.append(Level(str(len(levels)), level, step * factors))

    axes = [{"name": dim, "type": _KINDS[dim]} for dim in dims]
    for axis in axes:
        if unit := unit_name(units.get(axis["name"])):
            axis["unit"] = unit
    datasets = [
        {
            "path": level.path,
            "coordinateTransformations": [
                {"type": "scale", "scale": level.scale},
                {"type": "translation", "translation": (level.scale - step) / 2},
            ],
        }
        for level in levels
    ]
    kept = {key: node.attrs[key] for key in ("affine",) if key in node.attrs}
    ome = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets}]}
    writer.group("", {"ome": ome, **kept, RECORD: output.record})
    turned = replace(output, data=data, variable=replace(output.variable, dims=dims))
    write_pyramid(levels, turned, writer)
