"""OME-Zarr: images with a pyramid and labels, alone or in a well, a plate or a collection."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from sandwich_dask.errors import InputError, warn
from sandwich_dask.formats.common import axes as geometry
from sandwich_dask.formats.common.base import Output, Variable
from sandwich_dask.formats.common.reading import Region, blaming, damaged
from sandwich_dask.formats.common.tree import AXES, RECORD, Tree, join, split
from sandwich_dask.formats.common.views import crop, region_slices
from sandwich_dask.formats.image import Image
from sandwich_dask.formats.ome import metadata
from sandwich_dask.formats.ome import xml as ome_xml
from sandwich_dask.formats.ome.metadata import COLLECTION, ome_of
from sandwich_dask.formats.ome.pyramid import Level, covers, factor, placings, write_pyramid
from sandwich_dask.formats.zarr.read import read_document, read_tree
from sandwich_dask.formats.zarr.write import ZarrWriter

_XML = "OME/METADATA.ome.xml"  # where bioformats2raw keeps the microscope's own metadata


@dataclass(frozen=True)
class Pyramid:
    axes: tuple[geometry.Axis, ...]
    levels: Sequence[Level]  # full resolution first

    @property
    def data(self) -> Any:
        return self.levels[0].node.data

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)


@dataclass(frozen=True)
class OmeZarrSource:
    where: str
    tree: Tree
    xml: bytes | None
    zarr_format: int
    left_out: tuple[str, ...] = ()
    whole: "OmeZarrSource | None" = None  # if this is a part
    regions: Mapping[str, Region] = field(default_factory=dict)  # of that, by image
    format: str = "OME-Zarr"

    @cached_property
    def pyramids(self) -> dict[str, Pyramid]:
        """Images and labels, by their group's path."""
        paths = [path for path, attrs in self.tree.groups.items() if "multiscales" in ome_of(attrs)]
        return {path: _pyramid(self.tree, path, join(self.where, path)) for path in paths}

    def passed(self) -> dict[str, str]:
        return {path: "labels" for path in self.pyramids if self._is_label(path)}

    def fields(self) -> list[str]:
        return [path for path in self.pyramids if not (path and self._is_label(path))]

    def _is_label(self, path: str) -> bool:
        among = "labels" in split(path)[0].split("/") or "labels" in ome_of(self.tree.groups[""])
        return among or "image-label" in ome_of(self.tree.groups[path])

    def variables(self, names: Sequence[str], dims: Sequence[str]) -> list[Variable]:
        fields, paths = self.fields(), []
        for name in [name.strip("/") for name in names] or [""]:
            below = [p for p in fields if not name or f"{p}/".startswith(f"{name}/")]
            if not below or any(map(self._is_label, below)):
                raise self._no_image(name, fields)
            paths += below
        return [self.variable(path) for path in dict.fromkeys(paths)]

    def _no_image(self, name: str, fields: Sequence[str]) -> InputError:
        if name in self.passed() or not (name or fields):
            return InputError(
                f"{join(self.where, name)} holds labels, which have no mean. "
                "Give the image that they belong to, or give them as --mask."
            )
        listing = ", ".join(map(repr, fields[:20])) + ", ..." * (len(fields) > 20)
        way_out = f"Choose with --var from: {listing}."
        way_out = "It holds one, so leave out --var." if len(fields) == 1 else way_out
        return InputError(f"{self.where} has no image {name!r}. {way_out}")

    def variable(self, path: str) -> Variable:
        pyramid = (self.whole or self).pyramids[path]
        variable = geometry.variable_on(
            path, pyramid.data, pyramid.axes, self.regions.get(path), left_out=self.left_out
        )
        ours = self.tree.groups[path].get(AXES)  # as its source was smoothed, if that was not OME
        if isinstance(ours, list) and ours and all(dim in variable.dims for dim in ours):
            return replace(variable, default_dims=tuple(ours))
        return variable

    def image(self, name: str) -> Image:
        return Image(self.format, self.where, self.pyramids[name].data, self.pyramids[name].axes)

    def _changeable(self) -> Tree:
        groups = copy.deepcopy(self.tree.groups)
        return replace(self.tree, groups=groups, arrays=dict(self.tree.arrays))

    def renamed(self, names: Sequence[str]) -> "OmeZarrSource":
        tree = self._changeable()
        for path, pyramid in self.pyramids.items():
            if not self._is_label(path) or len(pyramid.axes) == len(names):
                axes = geometry.renamed(pyramid.axes, names, self.where)
                metadata.rename(tree.groups[path], axes, self.where)
                tree.groups[path].pop(AXES, None)
                for level in pyramid.levels:
                    tree.arrays[level.path] = replace(level.node, dims=tuple(names))
        if tree.groups == self.tree.groups or self.xml is None:
            return replace(self, tree=tree)
        return replace(self, tree=tree, xml=None, left_out=(f"{_XML} has the old axes.",))

    def cropped(self, region: Mapping[Any, slice]) -> "OmeZarrSource":
        tree, regions = self._changeable(), {}
        for path in self.fields():
            image = self.pyramids[path]
            if not metadata.is_placed(tree.groups[path]):
                raise InputError(f"{self.where} cannot say where a part lies. Convert it to 0.4.")
            regions[path] = region_slices(region, image.dims, image.data.shape)
            metadata.cut_display(tree.groups[path], image.axes, regions[path])
            cuts = {
                dim: (regions[path][k], image.data.shape[k]) for k, dim in enumerate(image.dims)
            }
            for each, pyramid in self.pyramids.items():
                if each == path or each.startswith(join(path, "labels/")):
                    _cut(tree, each, pyramid, cuts)
        return replace(self, tree=tree, whole=self, regions=regions)

    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None:
        groups = self._changeable().groups
        for output in outputs:
            name, attrs = output.variable.name, groups[output.variable.name]
            attrs[RECORD] = output.record
            true = placings(self.pyramids[name].levels)
            for level in metadata.levels(attrs) if metadata.is_placed(attrs) else ():
                metadata.place(level, *true[join(name, metadata.path_of(level, ""))])
            for pyramid in ome_of(attrs)["multiscales"]:
                if pyramid.pop("metadata", None) or "type" in pyramid:
                    pyramid["type"] = "mean"  # how the levels were made
        for path, attrs in groups.items():
            if isinstance(attrs.get("ome"), dict):  # some writers leave it out of the labels group
                attrs["ome"] = {"version": "0.5", **attrs["ome"]}
            writer.group(path, attrs)
        arrays = dict(self.tree.arrays)
        for output in outputs:
            write_pyramid(levels := self.pyramids[output.variable.name].levels, output, writer)
            for level_of_result in levels:
                del arrays[level_of_result.path]
        for path, node in arrays.items():
            writer.array(path, node)
        if self.xml is not None:
            types = {self._number(out.variable.name): out.data.dtype for out in outputs}
            regions = {
                self._number(path): dict(zip(self.pyramids[path].dims, region, strict=True))
                for path, region in self.regions.items()
            }
            writer.document(_XML, ome_xml.amended(self.xml, types, regions))

    def _number(self, path: str) -> int:
        """An image's place in the OME-XML."""
        series = ome_of(self.tree.groups.get("OME", {})).get("series")
        if not series and not path.isdecimal():  # a plate's images are in the order of its wells
            wells, groups = metadata.members(self.tree.groups[""], ""), self.tree.groups
            series = [join(w, i) for w in wells for i in metadata.members(groups.get(w, {}), "")]
        return int([str(name) for name in series].index(path) if series else path)


def _cut(tree: Tree, path: str, pyramid: Pyramid, cuts: Mapping[str, tuple[slice, int]]) -> None:
    """Cut each level to the part of the image in ``cuts``, which also has the image's lengths."""
    places = {}
    for level in pyramid.levels:
        region = []
        stated = level.scale / pyramid.levels[0].scale
        for dim, size, ratio in zip(pyramid.dims, level.node.data.shape, stated, strict=True):
            part, full = cuts.get(dim, (slice(0, size), size))
            coarser = factor(full, size, ratio)
            start = min(int(part.start / coarser), size - 1)
            length = math.ceil((part.stop - part.start) / coarser - 1e-9)
            region.append(slice(start, min(size, start + length)))
        data: Any = level.node.data
        tree.arrays[level.path] = replace(level.node, data=crop(data, tuple(region)))
        places[level.path] = level.scale, level.shift + level.scale * [p.start for p in region]
    for entry in metadata.levels(tree.groups[path]):
        metadata.place(entry, *places[join(path, metadata.path_of(entry, ""))])


def open_ome_zarr(root: zarr.Group, where: str) -> OmeZarrSource:
    with blaming(f"the OME metadata of {where}"):
        tree = read_tree(root, where, lambda attrs: _children(attrs, where))
        left_out = _add_members(tree, root, "", where)
        for path, attrs in tree.groups.items():
            tree.groups[path] = metadata.checked(attrs, join(where, path))
        xml = read_document(root, _XML) if COLLECTION in ome_of(root.attrs) else None
        source = OmeZarrSource(where, tree, xml, tree.zarr_format)
        if not source.pyramids:
            raise InputError(f"{where} is OME-Zarr, but holds no image. Give an image's folder.")
    if not left_out:
        return source
    warn(text := f"{where} lists {len(left_out)} wells or images that it lacks, as {left_out[0]}.")
    return replace(source, left_out=(text,))


def _add_members(tree: Tree, root: zarr.Group, path: str, where: str) -> list[str]:
    """Add the wells that a listing misses, as their rows are no groups; return those not there."""
    absent = []
    for name in (join(path, name) for name in metadata.members(tree.groups[path], where)):
        if name not in tree.groups and isinstance(group := root.get(name), zarr.Group):
            below = read_tree(group, join(where, name), lambda attrs: _children(attrs, where))
            tree.groups.setdefault(split(name)[0], {})
            tree.groups.update({join(name, key): attrs for key, attrs in below.groups.items()})
            tree.arrays.update({join(name, key): node for key, node in below.arrays.items()})
        absent += _add_members(tree, root, name, where) if name in tree.groups else [name]
    return absent


def _children(attrs: dict[str, Any], where: str) -> list[str]:
    """What to look for on a web server, which lists nothing."""
    attrs = metadata.checked(attrs, where)
    ome, members = ome_of(attrs), metadata.members(attrs, where)
    if COLLECTION in ome and not members:
        raise InputError(
            "A collection of OME-Zarr images cannot be listed on a web server. "
            "Give one image, by adding /0 to the address."
        )
    levels = [metadata.path_of(level, where) for level in metadata.levels(attrs)]
    return [*levels, "labels"] if levels else members or list(ome.get("labels", []))


def _pyramid(tree: Tree, path: str, where: str) -> Pyramid:
    main, *others = ome_of(tree.groups[path])["multiscales"]
    if any(other["datasets"][0]["path"] != main["datasets"][0]["path"] for other in others):
        raise InputError(
            f"{where} holds several unrelated pyramids. Give the folder of one full-size level."
        )
    levels: dict[str, Level] = {}
    for entry in metadata.levels(tree.groups[path]):
        node = tree.arrays.get(name := join(path, metadata.path_of(entry, where)))
        if node is None or any(node.data.ndim != len(known.scale) for known in levels.values()):
            raise damaged(where, f"its level {entry['path']!r} is missing, or has other axes")
        levels.setdefault(
            name, Level(name, node, *metadata.placing([entry], node.data.ndim, where))
        )
    full = next(iter(levels.values()))
    if not all(covers(full, level) and np.all(level.node.data.shape) for level in levels.values()):
        raise damaged(where, "its first level is not its largest, or a level is empty")
    return Pyramid(metadata.axes_of(main, full.node.data.ndim, where), list(levels.values()))
