"""Reading and writing plain local chunks in the calling thread.

Zarr passes each chunk between three threads and copies it on the way, which takes over a third
of a job. For the usual codecs a chunk is one file and one call, so those are done here. Zarr
still makes the metadata and the keys, and handles every other store, codec and case.
"""

import functools
import itertools
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numcodecs
import numpy as np
from numpy.typing import NDArray
from zarr.storage import LocalStore

from sandwich_dask.maths.linalg.flat import flat, only_cell
from sandwich_dask.storage.disk import write_whole
from sandwich_dask.storage.intact import WholeChunks, is_whole_blosc
from sandwich_dask.storage.presence import GuardedStore
from sandwich_dask.storage.unpublished import UnpublishedStore

Region: TypeAlias = tuple[slice, ...]  # with explicit starts and stops, and unit steps

# Zarr overlaps the waits for many small files, which matters on a network's disk.
_MOST_CHUNKS = 8


def unwritten(array: Any, region: Region) -> NDArray[Any] | None:
    """The fill value, flat, if a job's listing shows that no chunk of ``region`` was written."""
    store = array.store
    if not isinstance(store, GuardedStore) or array.dtype.kind not in "biuf":
        return None
    indices = itertools.product(*_indices(array, region))
    if not store.lacks(array.path, (_key(array, index) for index in indices)):
        return None
    fill = 0 if array.fill_value is None else array.fill_value
    return flat(fill, [part.stop - part.start for part in region], array.dtype)


def is_fill(block: NDArray[Any], array: Any) -> bool:
    """Whether ``block`` need not be stored. Format 2 may leave an absent chunk undefined."""
    if (fill := array.fill_value) is None or block.dtype.kind not in "biuf":
        return False
    if (cell := only_cell(block)) is not None:
        return np.array_equal(cell.ravel(), [fill], equal_nan=True)
    # NaN comes in many patterns of bits.
    return bool(np.isnan(fill) and np.isnan(block.flat[0]) and np.isnan(block).all())


@dataclass(frozen=True, eq=False)
class DirectChunks:
    array: Any  # a zarr.Array
    root: Path
    codec: Any

    @classmethod
    def of(cls, array: Any, region: Region) -> "DirectChunks | None":
        """None unless ``region`` of ``array`` is a few chunks of the plain kind."""
        store = array.store
        while isinstance(store, UnpublishedStore | GuardedStore | WholeChunks):
            store = store.inner
        if type(store) is not LocalStore or array.dtype.kind not in "iuf":
            return None
        codec = _plain_codec(array)
        if codec is None or not 0 < math.prod(map(len, _indices(array, region))) <= _MOST_CHUNKS:
            return None
        return cls(array, store.root, codec)

    def read(self, region: Region) -> NDArray[Any] | None:
        """The cells, or None if a chunk is absent or odd, which is Zarr's to judge."""
        parts = []
        for key, in_chunk, in_region in self._pieces(region):
            try:
                content = (self.root / key).read_bytes()
                if isinstance(self.codec, numcodecs.Blosc) and not is_whole_blosc(content):
                    return None
                decoded = self.codec.decode(content)
                chunk = np.frombuffer(decoded, self.array.dtype).reshape(self.array.chunks)
            except (OSError, RuntimeError, ValueError):
                return None
            parts.append((in_region, chunk[in_chunk]))
        if len(parts) == 1:
            return parts[0][1]
        block = np.empty([part.stop - part.start for part in region], self.array.dtype)
        for in_region, values in parts:
            block[in_region] = values
        return block

    def write(self, region: Region, block: NDArray[Any]) -> dict[str, int]:
        """Store whole chunks, each at once or not at all, and give their sizes by key.

        A chunk of only the fill value is left out.
        """
        array, sizes = self.array, {}
        for key, in_chunk, in_region in self._pieces(region):
            if is_fill(block[in_region], array):
                continue
            if (chunk := block[in_region].astype(array.dtype, copy=False)).shape != array.chunks:
                padded = np.full(array.chunks, array.fill_value or 0, array.dtype)
                padded[in_chunk], chunk = chunk, padded
            if (cell := only_cell(chunk)) is None or isinstance(self.codec, _Uncompressed):
                content = self.codec.encode(np.ascontiguousarray(chunk))
            else:
                config = tuple(self.codec.get_config().items())
                content = _encoded_flat(config, chunk.shape, chunk.dtype, cell.tobytes())
            write_whole(self.root / key, content)
            sizes[key] = len(content)
        return sizes

    def _pieces(self, region: Region) -> Iterator[tuple[str, Region, Region]]:
        """Each chunk's key, and where it meets ``region``: within itself, and within that."""
        for index in itertools.product(*_indices(self.array, region)):
            in_chunk, in_region = [], []
            for i, size, part in zip(index, self.array.chunks, region, strict=True):
                low, high = max(i * size, part.start), min((i + 1) * size, part.stop)
                in_chunk.append(slice(low - i * size, high - i * size))
                in_region.append(slice(low - part.start, high - part.start))
            yield _key(self.array, index), tuple(in_chunk), tuple(in_region)


@functools.lru_cache(4)
def _encoded_flat(config: tuple[Any, ...], shape: tuple[int, ...], dtype: Any, cell: bytes) -> Any:
    return numcodecs.get_codec(dict(config)).encode(
        np.full(shape, np.frombuffer(cell, dtype)[0], dtype)
    )


def _key(array: Any, index: tuple[int, ...]) -> str:
    return f"{array.path}/{array.metadata.encode_chunk_key(index)}".lstrip("/")


def _indices(array: Any, region: Region) -> list[range]:
    """Of the stored objects: shards, if there are any."""
    pairs = zip(region, array.shards or array.chunks, strict=True)
    return [range(part.start // size, -(-part.stop // size)) for part, size in pairs]


class _Uncompressed:
    @staticmethod
    def encode(chunk: NDArray[Any]) -> memoryview:
        return chunk.reshape(-1).view(np.uint8).data

    @staticmethod
    def decode(content: bytes) -> bytes:
        return content


def _plain_codec(array: Any) -> Any:
    """The one compressor between a chunk's C-ordered bytes and its file, or None."""
    metadata = array.metadata
    if not array.ndim:
        return None
    if metadata.zarr_format == 2:
        plain = metadata.order == "C" and not metadata.filters
        known = getattr(metadata.compressor, "codec_id", None) in ("zstd", "blosc")
        return metadata.compressor if plain and known else None
    codecs = [codec.to_dict() for codec in metadata.codecs]
    names = [codec["name"] for codec in codecs]
    if names not in (["bytes"], ["bytes", "zstd"]) or metadata.storage_transformers:
        return None
    endian = codecs[0].get("configuration", {}).get("endian", sys.byteorder)
    if endian != sys.byteorder or not array.dtype.isnative:
        return None
    return numcodecs.Zstd(**codecs[1]["configuration"]) if "zstd" in names else _Uncompressed()
