"""Read and amend OME-XML, changing only what smoothing makes untrue."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.dom.minidom import Document, Element, parseString

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.axes import Axis, number
from sandwich_dask.formats.common.tree import RECORD
from sandwich_dask.formats.common.units import unit_of

_STEPS = {dim: f"PhysicalSize{dim.upper()}" for dim in "zyx"} | {"t": "TimeIncrement"}
_PIXEL_TYPES = {"float32": "float", "float64": "double"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)
}


def pixel_type(dtype: np.dtype[Any]) -> str:
    if dtype.name not in _PIXEL_TYPES:
        raise InputError(f"OME cannot hold {dtype}. Give --dtype as one of {list(_PIXEL_TYPES)}.")
    return _PIXEL_TYPES[dtype.name]


def steps(xml: str, image: int, where: str) -> dict[str, Axis]:
    """The axes for which image number ``image`` states a step, from its first plane's position."""
    pixels, axes = _pixels(parseString(xml))[image], {}
    first = next(iter(_children(pixels, "Plane")), None)
    for dim, key in _STEPS.items():
        if pixels.hasAttribute(key):
            unit = pixels.getAttribute(f"{key}Unit") or ("s" if dim == "t" else "µm")
            step = number(pixels.getAttribute(key), key, where)
            origin = 0.0
            if first and (at := first.getAttribute(f"Position{dim.upper()}")):
                ratio = _ratio(first.getAttribute(f"Position{dim.upper()}Unit"), unit)
                origin = number(at, f"Position{dim.upper()}", where) * ratio
            axes[dim] = Axis.stated(dim, step, unit, origin)
    return axes


def _ratio(unit: str, other: str) -> float:
    """How many of ``other`` make one ``unit``. Stages that name no unit count in the pixels'."""
    given, wanted = unit_of(unit), unit_of(other)
    return given.size / wanted.size if given and wanted else 1.0


def kept_elsewhere(xml: str) -> str | None:
    """The name of the file that holds the description, if this is only a pointer to it."""
    if "BinaryOnly" not in xml:
        return None
    pointers = _children(parseString(xml).documentElement, "BinaryOnly")
    return re.split(r"[/\\]", pointers[0].getAttribute("MetadataFile"))[-1] if pointers else None


def claims(xml: str, where: str) -> tuple[float, int]:
    """How many planes the description claims, and in how many files."""
    planes = 0.0
    for element in re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", xml):
        sizes = re.findall(r"""\s(Size[ZCT])\s*=\s*["']([^"']*)""", element)
        planes += math.prod(number(size, key, where) for key, size in sizes)
    return planes, max(1, len(set(re.findall(r"""FileName\s*=\s*["']([^"']*)""", xml))))


def new_metadata(
    axes: Mapping[str, Axis], letters: str, shape: Sequence[int], record: str
) -> dict[str, Any]:
    """What tifffile needs to describe an image with ``axes``, which are keyed by OME's names."""
    metadata: dict[str, Any] = {"axes": letters, "Description": record}
    outer = {a.lower(): n for a, n in zip(letters, shape, strict=True) if a not in "YXS"}
    planes = list(np.ndindex(*outer.values()))
    for dim, key in _STEPS.items():
        if dim in axes and (step := axes[dim].step) and (unit := unit_of(axes[dim].unit)):
            metadata |= {key: abs(step), f"{key}Unit": unit.symbol}
            if dim != "t" and axes[dim].origin:
                cells = [dict(zip(outer, plane, strict=True)).get(dim, 0) for plane in planes]
                metadata.setdefault("Plane", {}).update(
                    {
                        f"Position{dim.upper()}": [axes[dim].origin + step * i for i in cells],
                        f"Position{dim.upper()}Unit": [unit.symbol] * len(planes),
                    }
                )
    return metadata


def image_count(xml: str) -> int:
    return len(_pixels(parseString(xml)))


def amended(
    xml: bytes, dtypes: Mapping[int, np.dtype[Any]], regions: Mapping[int, Mapping[str, slice]]
) -> bytes:
    """``xml``, with the images so numbered declared to hold those types, and cut to those parts."""
    document = parseString(xml)
    images = _pixels(document)
    for image, dtype in dtypes.items():
        _retype(images[image], dtype)
    for image, region in regions.items():
        _cut(images[image], region)
    return document.toxml("utf-8")


def for_one_tiff(
    xml: str, image: int, dtype: np.dtype[Any], pages: int, record: str, region: Mapping[str, slice]
) -> bytes:
    """``xml`` for a new little-endian file that holds one of its images, in its first ``pages``."""
    document = parseString(xml)
    pixels = _pixels(document)[image]
    kept: Any = pixels.parentNode
    root: Any = document.documentElement
    if root.hasAttribute("UUID"):
        root.removeAttribute("UUID")  # it names the source, by which viewers would find that
    for element in _children(root, "Image", "Plate", "Screen", "Dataset", "Project", "Folder"):
        if element is not kept:
            root.removeChild(element)
    _retype(pixels, dtype)
    _cut(pixels, region)
    pixels.setAttribute("BigEndian", "false")
    for element in _children(pixels, "TiffData", "BinData", "MetadataOnly"):
        pixels.removeChild(element)
    _add(pixels, "TiffData", before=("Plane",), IFD="0", PlaneCount=str(pages))

    annotations = next(iter(_children(root, "StructuredAnnotations")), None)
    annotations = annotations or _add(root, "StructuredAnnotations", before=("ROI", "BinaryOnly"))
    name = f"Annotation:{RECORD}:{len(annotations.childNodes)}"
    comment = _add(annotations, "CommentAnnotation", ID=name, Namespace=RECORD)
    _add(comment, "Value").appendChild(document.createTextNode(record))
    _add(kept, "AnnotationRef", ID=name)
    return document.toxml("utf-8")


def _pixels(document: Document) -> list[Element]:
    images = _children(document.documentElement, "Image")
    return [pixels for image in images for pixels in _children(image, "Pixels")]


def _children(parent: Any, *names: str) -> list[Element]:
    return [c for c in parent.childNodes if isinstance(c, Element) and c.localName in names]


def _add(parent: Any, name: str, before: tuple[str, ...] = (), **attributes: str) -> Element:
    """A new child, placed where the schema's order wants it."""
    qualified = f"{parent.prefix}:{name}" if parent.prefix else name
    child: Element = parent.ownerDocument.createElementNS(parent.namespaceURI, qualified)
    for key, value in attributes.items():
        child.setAttribute(key, value)
    parent.insertBefore(child, next(iter(_children(parent, *before)), None))
    return child


def _retype(pixels: Element, dtype: np.dtype[Any]) -> None:
    pixels.setAttribute("Type", pixel_type(dtype))
    if pixels.hasAttribute("SignificantBits"):
        pixels.removeAttribute("SignificantBits")


def _cut(pixels: Element, region: Mapping[str, slice]) -> None:
    """Keep the planes and channels of ``region``. Each plane's position says where it lies."""
    if not region:
        return
    channels = _children(pixels, "Channel")
    samples = int(channels[0].getAttribute("SamplesPerPixel") or 1) if channels else 1
    cells = {dim: range(int(pixels.getAttribute(f"Size{dim.upper()}"))) for dim in "xyzct"}
    cells["c"] = range(len(cells["c"]) // samples)
    cells = {dim: whole[region.get(dim, slice(None))] for dim, whole in cells.items()}
    for dim, kept in cells.items():
        pixels.setAttribute(f"Size{dim.upper()}", str(len(kept) * (samples if dim == "c" else 1)))
    for place, channel in enumerate(channels):
        if place not in cells["c"]:
            pixels.removeChild(channel)
    for drawn in _children(pixels.parentNode, "ROIRef"):  # in the pixels of the whole
        drawn.parentNode.removeChild(drawn)  # type: ignore[union-attr]
    keys = ("TheZ", "TheC", "TheT")
    planes = {
        tuple(int(plane.getAttribute(key) or 0) for key in keys): pixels.removeChild(plane)
        for plane in _children(pixels, "Plane")
    }
    for index in itertools.product(*(cells[dim] for dim in "zct")):
        plane = pixels.appendChild(planes[index]) if index in planes else _add(pixels, "Plane")
        for key, dim, at in zip(keys, "zct", index, strict=True):
            plane.setAttribute(key, str(at - cells[dim].start))
        for dim, cell in (("x", cells["x"].start), ("y", cells["y"].start), ("z", index[0])):
            key, size = f"Position{dim.upper()}", pixels.getAttribute(_STEPS[dim])
            unit = (pixels.getAttribute(f"{_STEPS[dim]}Unit") or "µm") if size else "pixel"
            if not plane.hasAttribute(key):
                plane.setAttribute(key, repr(cell * float(size or 1)))
                plane.setAttribute(f"{key}Unit", unit)
            elif dim != "z" and size:
                shift = cell * float(size) * _ratio(unit, plane.getAttribute(f"{key}Unit"))
                plane.setAttribute(key, repr(float(plane.getAttribute(key)) + shift))
