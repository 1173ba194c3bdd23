"""Lazy reading that every format shares: blame for failures, piece shapes, dask arrays."""

import errno
import importlib.util
import itertools
import math
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from tempfile import gettempdir
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.system import CPU_COUNT
from numpy.typing import NDArray

from sandwich_dask.engine.runtime.execution import hold
from sandwich_dask.engine.runtime.scratch import keeper
from sandwich_dask.errors import InputError, SandwichError, TransientError
from sandwich_dask.formats.common.base import Compute, LazyArray

PIECE_CELLS = 2**22
"""Cells read or written at a time, where the file leaves the choice: 16 MiB of float32."""

_BATCH_BYTES = 2**29  # of a file's result, which wait on disk or on workers to be written
_PASSING = (errno.EIO, errno.ESTALE, errno.ENOTCONN, errno.EHOSTDOWN, errno.EMFILE, errno.ENOMEM)

Region = tuple[slice, ...]


def require(format_name: str, extra: str = "", *modules: str) -> None:
    """Refuse a format whose library is absent, naming the extra that brings it."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise InputError(
                f"{format_name} needs the package {module}. "
                f"Install it with: pip install 'sandwich-dask[{extra}]'"
            )


def damaged(where: object, cause: str) -> InputError:
    return InputError(
        f"Cannot read {where}: {cause}. It may be damaged or incomplete; copy or export it again."
    )


@contextmanager
def blaming(where: object, *, was_there: bool = False) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names the file."""
    try:
        yield
    except (SandwichError, MemoryError, Warning):
        raise
    except (ConnectionError, TimeoutError) as error:
        raise TransientError(f"Cannot read {where}: {error}. Try again.") from error
    except PermissionError as error:
        raise InputError(f"Cannot read {where}: permission denied.") from error
    except Exception as error:
        if getattr(error, "errno", None) in (*_PASSING, *([errno.ENOENT] if was_there else [])):
            raise TransientError(f"Cannot read {where}: {error}. Try again.") from error
        cause = " ".join(str(error).split()).rstrip(".")
        raise damaged(where, f"{type(error).__name__}: {cause}") from error


@dataclass(frozen=True, eq=False)
class FileArray:
    """A ``LazyArray`` in native byte order whose failures name the file and the cells.

    A format supplies ``read``, which is given only non-empty regions of explicit, unit-step slices.
    """

    where: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def read(self, region: Region) -> NDArray[Any]:
        raise NotImplementedError

    def __getitem__(self, key: Any, /) -> NDArray[Any]:
        # Dask may fuse a later index into the read, so integers and steps arrive here too.
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        picked = [range(n)[index] for index, n in zip(key, self.shape, strict=True)]
        spans = [range(p, p + 1) if isinstance(p, int) else p for p in picked]
        if not all(spans):
            return np.empty([len(p) for p in picked if isinstance(p, range)], self.dtype)
        region = tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans)
        cells = ", ".join(f"{s.start}:{s.stop}" for s in region)
        with blaming(f"cells [{cells}] of {self.where}", was_there=True):
            block = np.asarray(self.read(region), dtype=self.dtype)
        within = [0 if isinstance(p, int) else slice(None, None, p.step) for p in picked]
        return block[(*within, ...)]


def native(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype if dtype.byteorder in "=|" else dtype.newbyteorder("=")


def read_whole(array: LazyArray) -> NDArray[Any]:
    return array[(slice(None),) * array.ndim]


def slab_shape(
    shape: Sequence[int], unit: Sequence[int] | None = None, cells: int = PIECE_CELLS
) -> tuple[int, ...]:
    """Whole ``unit``s, about ``cells`` in all, that lie together in a C-ordered file."""
    piece = list(unit or [1] * len(shape))
    for axis in reversed(range(len(shape))):
        needed = max(1, math.ceil(shape[axis] / piece[axis]))
        room = max(1, cells // math.prod(piece))
        piece[axis] *= math.ceil(needed / math.ceil(needed / room))
        if room < needed:
            break
    return tuple(piece)


def regions(shape: Sequence[int], piece: Sequence[int]) -> list[Region]:
    """``shape`` cut into pieces, in C order."""
    cuts = [
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, piece, strict=True)
    ]
    return list(itertools.product(*cuts))


def computed(
    data: da.Array, compute: Compute, unit: Sequence[int] | None = None
) -> Iterator[tuple[Region, NDArray[Any]]]:
    """``data`` in slabs of whole ``unit``s, or of whole blocks, each computed when asked for."""
    block = [int(size) for size in data.chunksize]
    unit = unit or block
    # A piece for each thread, as a plan allows for no more.
    cells = min(CPU_COUNT, 4) * PIECE_CELLS * 4 // max(4, data.dtype.itemsize)
    piece = list(slab_shape(data.shape, unit, cells))
    for axis, step in enumerate(map(math.lcm, unit, block)):
        if step <= piece[axis] < data.shape[axis]:
            piece[axis] -= piece[axis] % step  # a block that two slabs share is computed twice
    meta = np.empty((0,) * data.ndim, data.dtype)
    done, total = itertools.count(), len(regions(data.shape, piece))
    # Slabs that are computed together share their halos, and give work to every core.
    room = shutil.disk_usage(dask.config.get("temporary-directory", None) or gettempdir()).free
    cells = min(_BATCH_BYTES, room // 4) // data.dtype.itemsize
    for batch in regions(data.shape, slab_shape(data.shape, piece, cells)):
        waiting = data[batch]
        if len(slabs := regions(waiting.shape, piece)) > 1:
            (waiting,) = hold(waiting.map_blocks(keeper(spill=True), meta=meta))
            waiting = waiting.map_blocks(np.asarray, meta=meta)
        for slab in slabs:
            pairs = zip(batch, slab, strict=True)
            region = tuple(slice(at.start + s.start, at.start + s.stop) for at, s in pairs)
            yield region, compute(waiting[slab], next(done), total)


def lazily(array: LazyArray, chunks: Sequence[int] | None = None) -> da.Array:
    """A dask array over ``array``, by default with small chunks grouped. Nothing is read."""
    result: da.Array = da.from_array(
        array,
        chunks=tuple(chunks or slab_shape(array.shape, array.chunks)),
        name=f"read-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * array.ndim, array.dtype),
    )
    return result
