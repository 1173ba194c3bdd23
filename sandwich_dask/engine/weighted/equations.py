"""``(A'WA + penalty) a = b`` on cores, whether they are in memory, on disk or on a cluster."""

import functools
import math
import string
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.blocks import BlockFunction, Blocks
from sandwich_dask.engine.graph.windows import Cover, Region
from sandwich_dask.engine.passes.rotate import part_of
from sandwich_dask.engine.runtime.execution import compute, hold
from sandwich_dask.engine.runtime.scratch import keeper
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.maths.weighted.equations import penalty


@dataclass(frozen=True)
class Cores:
    """Arithmetic on cores that are cut alike. Each result is computed now, and held."""

    blocks: Blocks
    axes: tuple[int, ...]  # the smoothed ones
    dtype: np.dtype[Any]
    spills: bool = False

    def combine(self, function: BlockFunction, *cores: Any, label: str | None = None) -> Any:
        """``function(region, *blocks)`` as a core."""
        if self.blocks.chunks is None:
            return self.blocks.map("", function, *cores)
        kept = functools.partial(_kept, function, self.dtype, keeper(self.spills))
        return hold(self.blocks.map("combine", kept, *cores, dtype=self.dtype), label=label)[0]

    def dot(self, left: Any, right: Any, terms: Sequence[FloatArray] = ()) -> FloatArray:
        """Each slice's ``left' right``, or with ``terms``, ``left' penalty right``."""
        places = tuple(k - len(self.blocks.shape) for k in self.axes)
        function = functools.partial(_dot, places, terms)
        return np.asarray(self.blocks.total(function, left, right, axes=self.axes, count=1)[0])

    def add(self, core: Any, scale: FloatArray, other: Any) -> Any:
        """``core + scale * other``, with one ``scale`` or one for each slice."""
        return self.combine(functools.partial(_add, scale.astype(self.dtype)), core, other)

    def corner(self, core: Any, counts: Mapping[int, int]) -> FloatArray:
        """The first ``counts`` entries along the smoothed axes, here."""
        lengths = [counts.get(k, n) for k, n in enumerate(self.blocks.shape)]
        if self.blocks.chunks is None:
            return np.asarray(core[(..., *map(slice, lengths))])
        cut = Cover.of(core).recut("corner", [((0, n),) for n in lengths])
        return np.asarray(compute(cut.boxes)[0], float)


@dataclass(frozen=True)
class Corner:
    """A solver for the smoothest modes alone."""

    counts: Mapping[int, int]
    solve: Callable[[FloatArray], FloatArray]


class Equations:
    """A ``maths.linalg.conjugate.System`` at one ``lam``.

    The preconditioner is ``corner`` on the smoothest modes. On the others it is the smoother of
    complete data whose weights all equal ``density``.
    """

    def __init__(
        self,
        cores: Cores,
        gram: Callable[[Any], Any],
        terms: Sequence[FloatArray],
        density: FloatArray,
        corner: Corner | None,
    ) -> None:
        self.cores, self.gram, self.density, self.corner = cores, gram, density, corner
        self.resolution = float(np.finfo(cores.dtype).eps) ** 1.3
        self.terms = [penalty(terms, cores.dtype)] if cores.blocks.chunks is None else terms

    def apply(self, vector: Any) -> Any:
        function = functools.partial(_penalised, self.terms, ())
        return self.cores.combine(function, self.gram(vector), vector, label="solve")

    def precondition(self, residual: Any) -> Any:
        corner = self.corner
        low = corner.solve(self.cores.corner(residual, corner.counts)) if corner else None
        function = functools.partial(_precondition, self.terms, self.density, low)
        return self.cores.combine(function, residual)

    def dot(self, left: Any, right: Any) -> FloatArray:
        return self.cores.dot(left, right)

    def roughness(self, vector: Any) -> FloatArray:
        return self.cores.dot(vector, vector, self.terms)

    def add(self, vector: Any, scale: FloatArray, other: Any) -> Any:
        return self.cores.add(vector, scale, other)

    def penalised(self, base: Any, x: Any, instead: Sequence[FloatArray] = ()) -> Any:
        """``base + penalty x``, less ``x`` times the penalty of the terms ``instead``."""
        return self.cores.combine(functools.partial(_penalised, self.terms, instead), base, x)

    def shrunk(self, x: Any, before: Sequence[FloatArray]) -> Any:
        """A solution under the terms ``before``, shrunk where the penalty has risen since."""
        return self.cores.combine(functools.partial(_shrunk, self.terms, before, self.density), x)


def penalty_at(terms: Sequence[FloatArray], region: Region, dtype: Any) -> AnyArray:
    parts = [part_of(term, region) for term in terms]
    return parts[0] if len(parts) == 1 and parts[0].dtype == dtype else penalty(parts, dtype)


def _kept(function: BlockFunction, dtype: Any, keep: Any, region: Region, *blocks: Any) -> Any:
    result = function(region, *(np.asarray(block, dtype) for block in blocks))
    return keep(result.astype(dtype, copy=False))


def _add(scale: AnyArray, region: Region, block: AnyArray, other: AnyArray) -> AnyArray:
    total = other * (part_of(scale, region) if scale.ndim == len(region) else scale)
    total += block
    return np.asarray(total)


def _dot(
    axes: tuple[int, ...], terms: Sequence[FloatArray], region: Region, left: Any, right: Any
) -> FloatArray:
    left, right = np.asarray(left), np.asarray(right)
    if terms:
        right = right * penalty_at(terms, region, right.dtype)
    shape = [1 if k - left.ndim in axes else n for k, n in enumerate(left.shape)]
    if left.dtype == right.dtype == np.float64:
        if math.prod(shape) == 1:
            return np.full([1, *shape], np.vdot(left, right))
        every = string.ascii_letters[: left.ndim]
        kept = "".join(c for k, c in enumerate(every) if k - left.ndim not in axes)
        return np.asarray(np.einsum(f"{every},{every}->{kept}", left, right)).reshape(1, *shape)
    return _sums(left * right, axes)[None]


def _sums(values: AnyArray, axes: tuple[int, ...]) -> FloatArray:
    # Along the last axis NumPy sums pairwise, so float32 loses nothing there, and is faster.
    values = values.sum(-1, keepdims=True) if -1 in axes else values
    return np.asarray(values.sum(axes, float, keepdims=True))


def _penalised(
    terms: Sequence[FloatArray],
    instead: Sequence[FloatArray],
    region: Region,
    base: AnyArray,
    x: AnyArray,
) -> AnyArray:
    diagonal = penalty_at(terms, region, x.dtype)
    if instead:
        diagonal = diagonal - penalty_at(instead, region, x.dtype)
    total = diagonal * x
    total += base
    return np.asarray(total)


def _shrunk(
    terms: Sequence[FloatArray],
    before: Sequence[FloatArray],
    density: FloatArray,
    region: Region,
    x: AnyArray,
) -> AnyArray:
    now, then = (penalty_at(t, region, x.dtype) + part_of(density, region) for t in (terms, before))
    return np.asarray(x * np.minimum(then / now, 1))


def _precondition(
    terms: Sequence[FloatArray],
    density: FloatArray,
    low: Any,
    region: Region,
    residual: AnyArray,
) -> AnyArray:
    level = part_of(density, region).astype(residual.dtype)
    solved = residual / (penalty_at(terms, region, residual.dtype) + level)
    if low is not None:
        inside = low[(..., *region)]
        solved[tuple(map(slice, inside.shape))] = inside
    return np.asarray(solved)
