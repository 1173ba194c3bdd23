"""Notice the truncated Zarr chunks that their codecs would decode into wrong numbers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store
from zarr.storage import StorePath

from sandwich_dask.storage.wrapper import Intercepting

_ABSENT = 2**64 - 1  # in a shard's index


def is_whole_blosc(content: Any) -> bool:
    """Blosc trusts the length in its header, and reads past the end of a shorter chunk."""
    return len(content) >= max(16, int.from_bytes(bytes(content[12:16]), "little"))


@dataclass(frozen=True)
class _ShardIndex:
    chunks: int
    size: int  # in bytes, with any checksum
    at_start: bool
    dtype: str

    def fits(self, content: Any, request: ByteRequest | None) -> bool:
        """Whether ``content``, a shard or the part of it that was asked for, is all there."""
        if isinstance(request, RangeByteRequest):
            return len(content) == request.end - request.start
        if len(content) < self.size:
            return False
        index = content[: self.size] if self.at_start else content[-self.size :]
        entries = np.frombuffer(index, self.dtype, 2 * self.chunks).reshape(-1, 2)
        ends = entries[(entries != _ABSENT).any(axis=1)].sum(axis=1, dtype=float)
        limit = 2**48 if request else len(content) - self.size * (not self.at_start)
        return bool((ends <= limit).all())


class WholeChunks(Intercepting):
    """The chunks of one array: shards with this index, or else Blosc frames."""

    def __init__(self, inner: Store, index: _ShardIndex | None) -> None:
        super().__init__(inner)
        self._index = index

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if (found := await super().get(key, prototype, byte_range)) is not None:
            content, index = found.as_numpy_array(), self._index
            if not (index.fits(content, byte_range) if index else is_whole_blosc(content)):
                raise EOFError(f"the {'shard' if index else 'chunk'} {key} is truncated")
        return found


def checked(array: Any) -> Any:
    """The ``zarr.Array``, but reading a truncated chunk raises EOFError. Other codecs do so."""
    metadata, index = array.metadata, None
    if isinstance(array.store, WholeChunks):
        return array
    if metadata.zarr_format == 2:
        codecs = [*array.filters, *array.compressors]
        name = codecs[-1].codec_id if codecs else ""
    else:
        outermost = metadata.codecs[-1].to_dict()
        name = outermost["name"].removeprefix("numcodecs.")
    if name == "sharding_indexed" and array.shards:
        layout = outermost["configuration"]
        count = math.prod(array.shards) // math.prod(array.chunks)
        first, *checksums = layout["index_codecs"]
        order = ">" if first.get("configuration", {}).get("endian") == "big" else "<"
        at_start = layout["index_location"] == "start"
        index = _ShardIndex(count, 16 * count + 4 * len(checksums), at_start, f"{order}u8")
    elif name != "blosc":
        return array
    path = StorePath(WholeChunks(array.store, index), array.path)
    return zarr.Array(zarr.AsyncArray(metadata, path, array.config))
