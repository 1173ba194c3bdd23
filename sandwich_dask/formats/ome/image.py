"""OME-Zarr 0.4 and 0.5: images with a pyramid, labels beside them, and display settings."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.base import Output, Variable
from sandwich_dask.formats.common.reading import blaming, damaged
from sandwich_dask.formats.common.tree import RECORD, Node, Tree, join, split
from sandwich_dask.formats.ome import xml as ome_xml
from sandwich_dask.formats.ome.pyramid import CoarseLevel, factor
from sandwich_dask.formats.zarr.read import read_document, read_tree
from sandwich_dask.formats.zarr.write import ZarrWriter

_VERSIONS = ("0.4", "0.5")
_XML = "OME/METADATA.ome.xml"  # where bioformats2raw keeps the microscope's own metadata


@dataclass(frozen=True)
class Level:
    path: str
    node: Node
    scale: NDArray[np.float64]


@dataclass(frozen=True)
class Image:
    variable: Variable  # named by its group's path
    levels: Sequence[Level]  # full resolution first


@dataclass(frozen=True)
class OmeZarrSource:
    where: str
    tree: Tree
    images: Mapping[str, Image]
    xml: bytes | None
    zarr_format: int
    format: str = "OME-Zarr"

    def fields(self) -> list[str]:
        return list(self.images)

    def variables(self, names: Sequence[str], dims: Sequence[str]) -> list[Variable]:
        paths = list(dict.fromkeys(name.strip("/") for name in names)) or self.fields()
        if unknown := [path for path in paths if path not in self.images]:
            way_out = f"Choose with --var from: {', '.join(map(repr, self.images))}."
            raise InputError(
                f"{self.where} has no image {unknown[0]!r}. "
                + ("It holds one, so leave out --var." if len(self.images) == 1 else way_out)
            )
        return [self.images[path].variable for path in paths]

    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None:
        records = {output.variable.name: {RECORD: output.record} for output in outputs}
        for path, attrs in self.tree.groups.items():
            if "ome" in attrs:  # some writers leave the version out of the labels group
                attrs = {**attrs, "ome": {"version": "0.5", **attrs["ome"]}}
            writer.group(path, {**attrs, **records.get(path, {})})
        for output in outputs:
            write_pyramid(self.images[output.variable.name].levels, output, writer)
        replaced = {level.path for name in records for level in self.images[name].levels}
        for path, node in self.tree.arrays.items():
            if path not in replaced:
                writer.array(path, node)
        if self.xml is not None:
            series = _ome(self.tree.groups.get("OME", {})).get("series")
            number = series.index if series else int
            types = {number(out.variable.name): out.data.dtype for out in outputs}
            writer.document(_XML, ome_xml.with_pixel_types(self.xml, types))


def write_pyramid(levels: Sequence[Level], output: Output, writer: ZarrWriter) -> None:
    """Write ``output`` as the first level, and each later one from the nearest finer level."""
    written: list[tuple[Level, Any]] = []
    for level in levels:
        data: Any = output.data
        if written:
            shape = level.node.data.shape
            finer, array = next(pair for pair in written[::-1] if _covers(pair[0], level))
            factors = tuple(map(factor, array.shape, shape, level.scale / finer.scale))
            where = f"level {finer.path!r} of the target"
            data = CoarseLevel(where, shape, data.dtype, level.node.chunks, array, factors)
        attrs = {key: value for key, value in level.node.attrs.items() if key != "_FillValue"}
        node = replace(
            level.node, data=data, dims=output.variable.dims, attrs=attrs, is_result=True
        )
        written.append((level, writer.array(level.path, node, blank=0)))


def _covers(finer: Level, coarser: Level) -> bool:
    return bool(np.all(np.greater_equal(finer.node.data.shape, coarser.node.data.shape)))


def _ome(attrs: Mapping[str, Any]) -> Mapping[str, Any]:
    """A group's OME metadata, which 0.5 moved under one key."""
    return attrs["ome"] if isinstance(attrs.get("ome"), dict) else attrs


def is_ome(attrs: Mapping[str, Any]) -> bool:
    if isinstance(attrs.get("ome"), dict) or "bioformats2raw.layout" in attrs:
        return True
    # Map tilers use "multiscales" too, but without axes or a version of their own.
    scales = attrs.get("multiscales")
    first = scales[0] if isinstance(scales, list) and scales else None
    return (isinstance(first, dict) and bool({"axes", "version"} & set(first))) or any(
        isinstance(attrs.get(key), dict) for key in ("plate", "well")
    )


def open_ome_zarr(root: zarr.Group, where: str) -> OmeZarrSource:
    with blaming(f"the OME metadata of {where}"):
        _require_supported(_ome(root.attrs), where)
        tree = read_tree(root, where, _children)
        images = {
            path: _image(tree, path, where)
            for path, attrs in tree.groups.items()
            if "multiscales" in _ome(attrs) and not _is_label(tree, path)
        }
        if not images:
            raise InputError(f"{where} is OME-Zarr, but holds no image. Give an image's folder.")
        xml = read_document(root, _XML) if "bioformats2raw.layout" in _ome(root.attrs) else None
        return OmeZarrSource(where, tree, images, xml, tree.zarr_format)


def _require_supported(ome: Mapping[str, Any], where: str) -> None:
    for kind, example in (("plate", "A/1/0"), ("well", "0")):
        if kind in ome:
            raise InputError(
                f"{where} is an OME-Zarr {kind}, which is not smoothed whole. "
                f"Give one of its images, as in {join(where, example)}."
            )
    version = str(ome.get("version") or ome.get("multiscales", [{}])[0].get("version", "0.4"))
    if not re.fullmatch("|".join(rf"{re.escape(known)}(\.\d+)?" for known in _VERSIONS), version):
        raise InputError(
            f"{where} is OME-Zarr {version}, and only {' and '.join(_VERSIONS)} are read. "
            "Convert it, or give the folder of one level, which is a bare array."
        )


def _children(attrs: dict[str, Any]) -> list[str]:
    ome = _ome(attrs)
    if "bioformats2raw.layout" in ome:
        raise InputError(
            "A collection of OME-Zarr images cannot be listed on a web server. "
            "Give one image, by adding /0 to the address."
        )
    levels = [level["path"] for each in ome.get("multiscales", []) for level in each["datasets"]]
    return [*levels, "labels"] if levels else list(ome.get("labels", []))


def _is_label(tree: Tree, path: str) -> bool:
    """Whether a group lies among an image's labels. A label image given on its own does not."""
    return bool(path) and (
        "image-label" in _ome(tree.groups[path]) or "labels" in split(path)[0].split("/")
    )


def _image(tree: Tree, path: str, where: str) -> Image:
    ome, where = _ome(tree.groups[path]), join(where, path)
    _require_supported(ome, where)
    main, *others = ome["multiscales"]
    dims = tuple(axis["name"] for axis in main["axes"])
    if any(other["datasets"][0]["path"] != main["datasets"][0]["path"] for other in others):
        raise InputError(
            f"{where} holds several unrelated pyramids. Give the folder of one full-size level."
        )
    levels: dict[str, Level] = {}
    for dataset in (each for pyramid in (main, *others) for each in pyramid["datasets"]):
        name = join(path, dataset["path"].removeprefix("./").strip("/"))
        if name not in tree.arrays or tree.arrays[name].data.ndim != len(dims):
            raise damaged(where, f"its level {dataset['path']!r} is missing, or not {len(dims)}-D")
        scale, _ = _transform(dataset.get("coordinateTransformations", []), len(dims))
        levels.setdefault(name, Level(name, tree.arrays[name], scale))
    full = next(iter(levels.values()))
    if not all(_covers(full, level) for level in levels.values()):
        raise damaged(where, "its first level is not its largest")

    steps = [main["datasets"][0], main]
    scale, shift = _transform(
        [each for step in steps for each in step.get("coordinateTransformations") or []], len(dims)
    )
    coords = {
        dim: shift[axis] + scale[axis] * np.arange(full.node.data.shape[axis])
        for axis, dim in enumerate(dims)
    }
    usual = {"x": "space", "y": "space", "z": "space", "c": "channel"}
    kinds = {axis["name"]: axis.get("type") or usual.get(axis["name"]) for axis in main["axes"]}
    space = tuple(dim for dim in dims if kinds[dim] == "space")
    channels = tuple(dim for dim in dims if kinds[dim] == "channel")
    data: Any = full.node.data
    return Image(Variable(path, data, dims, coords, space, channels), list(levels.values()))


def _transform(
    steps: Sequence[Mapping[str, Any]], ndim: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The scale and then the shift that ``steps`` amount to. A scale of 0 means unknown."""
    scale, shift = np.ones(ndim), np.zeros(ndim)
    for step in steps:
        if step["type"] == "scale":
            by = np.where(np.equal(step["scale"], 0), 1, step["scale"])
            scale, shift = scale * by, shift * by
        elif step["type"] == "translation":
            shift = shift + step["translation"]
    return scale, shift
