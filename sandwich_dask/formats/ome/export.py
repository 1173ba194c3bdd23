"""Write a scan, a stack or a bare array as a new OME-Zarr 0.5 image."""

from dataclasses import replace

import dask.array as da
import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import Output, Source
from sandwich_dask.formats.common.tree import AXES, RECORD, Node
from sandwich_dask.formats.common.units import unit_of
from sandwich_dask.formats.image import Image, image_of
from sandwich_dask.formats.ome.pyramid import Level, placings, write_pyramid
from sandwich_dask.formats.zarr.write import ZarrWriter

_COARSEST = 512  # pixels along the longer side of the last level


def _order(image: Image | None, where: str) -> list[int]:
    """The image's axes as OME wants them: time, one other, and then z, y and x."""
    ranks = [
        {"y": 3, "x": 4}.get(axis.name) or {"time": 0, "space": 2}.get(axis.role or "", 1)
        for axis in (image.axes if image else ())
    ]
    if not {3, 4} <= set(ranks) or len(set(ranks)) < len(ranks):
        raise InputError(
            f"{where} is not one image along t, c, z, y and x, so cannot become OME-Zarr. "
            "End the target's name in .zarr, without .ome, or name its axes with --axes."
        )
    return sorted(range(len(ranks)), key=ranks.__getitem__)


def require_image(source: Source) -> None:
    if len(names := source.fields()) == 1 or not hasattr(source, "image"):
        _order(image_of(source, names[0]) if names else None, source.where)


def write_image(source: Source, output: Output, writer: ZarrWriter) -> None:
    """Write ``output`` in OME's order of axes, with levels that halve y and x."""
    image = image_of(source, output.variable.name)
    order = _order(image, source.where)
    assert image is not None
    axes, data = [image.result_axes[k] for k in order], image.whole_result(output).transpose(order)
    tile = source.node.chunks if hasattr(source, "node") else image.tile
    dims, chunks = tuple(axis.name for axis in axes), [tile[k] for k in order]
    # OME has no negative scale, so an axis that runs backwards is mirrored about 0.
    step = np.array([abs(axis.step or 1.0) for axis in axes])
    shift = np.array([axis.origin * np.sign(axis.step or 1) for axis in axes])

    levels: list[Level] = []
    while not levels or max(levels[-1].node.data.shape[-2:]) > _COARSEST:
        factors = np.array([2 ** len(levels) if dim in ("y", "x") else 1 for dim in dims])
        shape = tuple((-(-np.array(data.shape) // factors)).tolist())
        level = Node(da.empty(shape, chunks=-1), dims, {}, tuple(map(min, chunks, shape)))
        levels.append(Level(str(len(levels)), level, step * factors, shift))

    entries = [
        {"name": axis.name, "type": axis.role or "other"}
        | ({"unit": unit.name} if (unit := unit_of(axis.unit)) else {})
        for axis in axes
    ]
    datasets = [
        {
            "path": path,
            "coordinateTransformations": [
                {"type": "scale", "scale": scale},
                {"type": "translation", "translation": translation},
            ],
        }
        for path, (scale, translation) in placings(levels).items()
    ]
    attrs = {key: value for key, value in image.kept_attrs().items() if key in ("affine", "crs")}
    if set(output.variable.default_dims) != {a.name for a in axes if a.role == "space"}:
        attrs[AXES] = output.variable.default_dims
    ome = {"version": "0.5", "multiscales": [{"axes": entries, "datasets": datasets}]}
    writer.group("", {"ome": ome, **attrs, RECORD: output.record})
    turned = replace(output, data=data, variable=replace(output.variable, dims=dims))
    write_pyramid(levels, turned, writer)
