"""The last step of every method: clip the surface, and put back what stands where it is absent."""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, chunks_of, handing_over, map_located
from sandwich_dask.engine.graph.windows import Chunks, Region
from sandwich_dask.engine.runtime.execution import compute
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.linalg.flat import only_cell
from sandwich_dask.models.inputs.circle import as_angles
from sandwich_dask.models.inputs.marks import Marks, is_marked

Range = tuple[float | None, float | None]


class Tally(NamedTuple):
    """What clipping did to some cells. Tallies add up field by field."""

    cells: float
    clipped: float
    total: float  # before
    change: float


@dataclass(frozen=True, eq=False)
class Finish:
    clip: Range = (None, None)
    marks: Marks = ()  # those that come back
    outside: float | str | None = None  # the mask: a value, or "source"
    # A saved fit lacks these two, so all its holes get one value.
    source: Any = None
    mask: Any = None
    circle: Sequence[float] | None = None  # of directions: a full turn, and where it starts

    @property
    def clips(self) -> bool:
        return any(limit is not None for limit in self.clip)

    def as_dict(self) -> dict[str, Any]:
        """The arguments that make it again, as JSON."""
        fixed = isinstance(self.outside, float) and math.isfinite(self.outside)
        said = {"clip": self.clip, "marks": self.marks, "outside": self.outside if fixed else None}
        return said | ({"circle": self.circle} if self.circle else {})

    def detached(self) -> "Finish":
        """With only the arrays that it reads, and its own copy of those in memory."""
        arrays = {"source": None, "mask": None} | self._inputs()
        own = {k: a.copy() if isinstance(a, np.ndarray) else a for k, a in arrays.items()}
        return replace(self, source=own["source"], mask=own["mask"])

    def _inputs(self) -> dict[str, Any]:
        source = self.source if self.marks or self.outside == "source" else None
        arrays = {"source": source, "mask": None if self.outside is None else self.mask}
        return {name: array for name, array in arrays.items() if array is not None}

    def summary(self, tallies: Sequence[Tally] | None = None) -> dict[str, Any]:
        """What a summary says of clipping: the range, and with ``tallies`` its effect."""
        if not self.clips:
            return {}
        said: dict[str, Any] = dict(zip(("low", "high"), self.clip, strict=True))
        if tallies:
            cells, clipped, total, change = map(math.fsum, zip(*tallies, strict=True))
            said |= {"cells": round(clipped), "share": clipped / max(cells, 1), "change": change}
            said["relative_change"] = change / abs(total) if total else None
        return {"clip": said}

    def clipped(self, values: Any) -> Any:
        """For a surface on any grid."""
        return Finish(self.clip, circle=self.circle).apply(values)

    def apply(self, values: Any, note: Callable[[Region, Tally], None] | None = None) -> Any:
        """Finish ``values``, which are NaN at holes: lazily, or now and in place.

        ``note`` is told what clipping did to each block.
        """
        if self.circle:
            values = as_angles(values, *self.circle)
        if not (self.clips or self.marks or self.outside is not None):
            return values
        inputs, bare = self._inputs(), Finish(self.clip, self.marks, self.outside)
        if isinstance(values, np.ndarray):
            out = values if values.flags.writeable else values.copy()
            out, tally = _finished(bare, out, tuple(inputs), [*map(_in_memory, inputs.values())])
            if note and tally:
                note((), tally)
            return out
        function = functools.partial(_finish_block, bare, note, handing_over(), tuple(inputs))
        arrays = [_spread(array, values.chunks) for array in inputs.values()]
        chunks, dtype = values.chunks, values.dtype
        return map_located(
            "finish", function, values, *arrays, at=chunks, chunks=chunks, dtype=dtype
        )


def parse_clip(clip: Any, declared: Range) -> Range:
    try:
        limits = tuple(declared if clip is None else (None, None) if clip is False else clip)
    except TypeError:
        limits = ()
    if len(limits) != 2 or not all(x is None or _is_number(x) for x in limits):
        raise InputError(f"clip is {clip!r}. Give (low, high), with None for no limit.")
    low, high = (None if x is None or math.isinf(x) else float(x) for x in limits)
    if low is not None and high is not None and low > high:
        raise InputError(f"clip is {limits!r}, whose low end is above its high end. Swap them.")
    return low, high


def parse_outside(outside: Any, mask: Any) -> float | str | None:
    if outside is None:
        return None
    if mask is None:
        raise InputError("outside says what goes outside a mask, but there is none. Give mask.")
    if isinstance(outside, numbers.Real) and not isinstance(outside, bool):
        return float(outside)
    words: dict[str, float | str] = {"nan": math.nan, "zero": 0.0, "source": "source"}
    if not isinstance(outside, str) or outside not in words:
        raise InputError(f"outside is {outside!r}. Give 'nan', 'zero', 'source' or a number.")
    return words[outside]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not math.isnan(value)


def _in_memory(array: Any) -> Any:
    chunks = chunks_of(array)
    return array if chunks is None else compute(as_dask(array, chunks))[0]


def _spread(array: Any, chunks: Chunks) -> da.Array:
    """In blocks that broadcast against those of ``chunks``."""
    pairs = zip(array.shape[::-1], chunks[::-1], strict=False)
    return as_dask(array, tuple(sizes if n > 1 else (1,) for n, sizes in pairs)[::-1])


def _finish_block(
    finish: Finish,
    note: Callable[[Region, Tally], None] | None,
    hand_over: Callable[[AnyArray], AnyArray],
    names: tuple[str, ...],
    region: Region,
    values: AnyArray,
    *blocks: AnyArray,
) -> AnyArray:
    if cells := _only_cells(values, *blocks):
        cell, tally = _finished(finish, cells[0], names, cells[1:])
        out = hand_over(np.broadcast_to(cell, values.shape))
        tally = tally and Tally(*(number * values.size for number in tally))
    else:
        out, tally = _finished(finish, np.array(values), names, blocks)
    if note and tally:
        note(region, tally)
    return out


def _only_cells(*blocks: AnyArray) -> list[AnyArray]:
    """The one cell of each, or nothing unless they are all flat."""
    cells = list(itertools.takewhile(lambda cell: cell is not None, map(only_cell, blocks)))
    return cells if len(cells) == len(blocks) else []  # type: ignore[return-value]


def _finished(
    finish: Finish, out: AnyArray, names: tuple[str, ...], blocks: Sequence[AnyArray]
) -> tuple[AnyArray, Tally | None]:
    """In place."""
    given = dict(zip(names, blocks, strict=True))
    beyond = np.ma.filled(given["mask"], 0) == 0 if "mask" in given else None
    if beyond is not None:
        np.copyto(out, np.nan, where=beyond)
    tally = _clip(out, *_within(finish.clip, out.dtype)) if finish.clips else None
    if finish.marks and "source" in given:
        np.copyto(
            out, np.ma.getdata(given["source"]), where=is_marked(given["source"], finish.marks)
        )
    elif finish.marks:
        np.copyto(out, finish.marks[0], where=np.isnan(out))
    if finish.outside == "source":
        if beyond is not None:
            np.copyto(out, np.ma.filled(given["source"].astype(out.dtype), np.nan), where=beyond)
    elif finish.outside is not None:
        np.copyto(out, finish.outside, where=np.isnan(out) if beyond is None else beyond)
    return out, tally


def _within(clip: Range, dtype: np.dtype[Any]) -> list[Any]:
    """The limits in ``dtype``, rounded inwards, so that no result lies past the true ones."""
    limits = []
    for limit, inwards in zip(clip, (math.inf, -math.inf), strict=True):
        with np.errstate(over="ignore"):
            near = dtype.type(-inwards if limit is None else limit)
        past = limit is not None and (limit - float(near)) * math.copysign(1, inwards) > 0
        limits.append(np.nextafter(near, dtype.type(inwards)) if past else near)
    return limits


def _clip(values: AnyArray, low: Any, high: Any) -> Tally:
    """In place."""
    cells, total = values.size, values.sum(dtype=float)
    if np.isnan(total):
        known = values[~np.isnan(values)]
        cells, total = known.size, known.sum(dtype=float)
    beyond = values[(values < low) | (values > high)].astype(float)
    if beyond.size:
        np.clip(values, low, high, out=values)
    return Tally(cells, beyond.size, float(total), float(np.sum(beyond.clip(low, high) - beyond)))
