"""Read and amend OME-XML, changing only what smoothing makes untrue."""

from collections.abc import Mapping
from typing import Any
from xml.dom.minidom import Document, Element, parseString

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.tree import RECORD

_PIXEL_TYPES = {"float32": "float", "float64": "double"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)
}


def pixel_type(dtype: np.dtype[Any]) -> str:
    if dtype.name not in _PIXEL_TYPES:
        raise InputError(f"OME cannot hold {dtype}. Give --dtype as one of {list(_PIXEL_TYPES)}.")
    return _PIXEL_TYPES[dtype.name]


def voxel_size(xml: str, image: int) -> tuple[dict[str, float], dict[str, str]]:
    """The step along each dimension for which image number ``image`` states one, and its unit."""
    pixels = _pixels(parseString(xml))[image]
    keys = {dim: f"PhysicalSize{dim.upper()}" for dim in "zyx"} | {"t": "TimeIncrement"}
    keys = {dim: key for dim, key in keys.items() if pixels.hasAttribute(key)}
    units = {
        dim: pixels.getAttribute(f"{key}Unit") or ("s" if dim == "t" else "µm")
        for dim, key in keys.items()
    }
    return {dim: float(pixels.getAttribute(key)) for dim, key in keys.items()}, units


def image_count(xml: str) -> int:
    return len(_pixels(parseString(xml)))


def with_pixel_types(xml: bytes, dtypes: Mapping[int, np.dtype[Any]]) -> bytes:
    """``xml``, with the images numbered in ``dtypes`` declared to hold those."""
    document = parseString(xml)
    for image, dtype in dtypes.items():
        _retype(_pixels(document)[image], dtype)
    return document.toxml("utf-8")


def for_one_tiff(xml: str, image: int, dtype: np.dtype[Any], pages: int, record: str) -> bytes:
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
