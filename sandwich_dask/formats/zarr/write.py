"""Create Zarr groups and arrays, and have the job fill them."""

import base64
import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.buffer import cpu
from zarr.codecs import BloscCodec

from sandwich_dask.formats.common.base import StoreBlocks
from sandwich_dask.formats.common.reading import lazily, read_whole
from sandwich_dask.formats.common.tree import Node, Tree
from sandwich_dask.formats.zarr.metadata import DIMENSIONS
from sandwich_dask.formats.zarr.read import await_now, quietly

_SMALL_CELLS = 2**16  # coordinates and the like, which are quicker copied than scheduled
_LOSSLESS = {"blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma", "crc32c"}


@dataclass(frozen=True)
class ZarrWriter:
    """Writes each node once, and never deletes, so that a killed job's chunks can be kept."""

    store: Store
    store_blocks: StoreBlocks
    zarr_format: Any  # 2 or 3

    def group(self, path: str, attrs: Mapping[str, Any]) -> None:
        attrs = as_json(attrs)
        zarr.create_group(self.store, path=path, zarr_format=self.zarr_format, attributes=attrs)

    def array(self, path: str, node: Node, *, blank: int | None = None) -> Any:
        """Create and fill an array now, and return it. ``blank`` overrides the fill value."""
        with quietly():
            target = zarr.create_array(
                self.store,
                name=path or None,
                shape=node.data.shape,
                zarr_format=self.zarr_format,
                **self._layout(node),
                **self._labels(node, blank),
            )
        if isinstance(node.data, da.Array):
            self.store_blocks(node.data, target)
        elif target.size > _SMALL_CELLS:
            self.store_blocks(lazily(node.data), target)
        elif target.size:
            target[...] = read_whole(node.data)
        return target

    def document(self, key: str, content: bytes) -> None:
        await_now(self.store.set(key, cpu.Buffer.from_bytes(content)))

    def tree(self, tree: Tree) -> None:
        for path, attrs in tree.groups.items():
            self.group(path, attrs)
        for path, node in tree.arrays.items():
            self.array(path, node)

    def consolidate(self) -> None:
        with quietly():
            zarr.consolidate_metadata(self.store)

    def _layout(self, node: Node) -> dict[str, Any]:
        like, dtype = node.like, node.data.dtype
        if not isinstance(like, zarr.Array):
            return {"dtype": str if dtype.kind == "O" else dtype, "chunks": node.chunks}
        layout: dict[str, Any] = {"chunks": like.chunks, "shards": like.shards}
        metadata: Any = like.metadata
        if self.zarr_format == 2:
            separator = metadata.dimension_separator
            layout |= {"chunk_key_encoding": {"name": "v2", "separator": separator}}
            layout |= {"order": like.order}
        else:
            layout |= {"chunk_key_encoding": metadata.chunk_key_encoding}
        if node.is_result:
            return layout | {"dtype": dtype, "compressors": _compressors(like, dtype)}
        layout |= {"dtype": metadata.dtype, "filters": like.filters or None}
        layout |= {"compressors": like.compressors or None}
        return layout | {"serializer": like.serializer or "auto"}

    def _labels(self, node: Node, blank: int | None) -> dict[str, Any]:
        """Dimension names, attributes and fill value, as xarray expects them in each format."""
        attrs, kind = dict(node.attrs), node.data.dtype.kind
        copied = isinstance(node.like, zarr.Array) and not node.is_result
        hole = attrs.get("_FillValue") if kind in "iuf" else None
        # Format 2 readers mask the fill value, so an integer array without holes has none.
        fill = math.nan if hole is None and kind == "f" else hole
        if copied or blank is not None:
            fill = node.like.fill_value if copied else blank
        if self.zarr_format == 2:
            if hole is not None and hole != 0 and not (copied and "_FillValue" in node.like.attrs):
                del attrs["_FillValue"]
            was_named = not isinstance(node.like, zarr.Array) or DIMENSIONS in node.like.attrs
            if node.dims or (was_named and node.dims is not None):
                attrs[DIMENSIONS] = node.dims
            return {"attributes": as_json(attrs), "fill_value": fill}
        if hole is not None and kind == "f":
            attrs["_FillValue"] = base64.standard_b64encode(struct.pack("<d", hole)).decode()
        elif kind not in "iuf" and not copied:
            attrs.pop("_FillValue", None)  # xarray cannot read one on text
        return {"attributes": as_json(attrs), "fill_value": fill, "dimension_names": node.dims}


def _compressors(like: Any, dtype: np.dtype[Any]) -> Any:
    """The source's compressors, unless one is lossy or bound to the old dtype."""
    kept = []
    for codec in like.compressors:
        name = getattr(codec, "codec_id", None) or codec.to_dict()["name"]
        if name.removeprefix("numcodecs.") not in _LOSSLESS:
            return "auto"
        if isinstance(codec, BloscCodec):
            codec = replace(codec, typesize=dtype.itemsize)
        kept.append(codec)
    return kept or None


def as_json(value: Any) -> Any:
    """``value`` with NumPy's types and bytes replaced by those of JSON."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
