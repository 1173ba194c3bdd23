"""What the filters share: the options that they refuse, and their result."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from sandwich_dask.engine.graph.chunked import normalised
from sandwich_dask.engine.graph.windows import Region
from sandwich_dask.engine.halo.columns import Reach
from sandwich_dask.engine.halo.mapping import Known, map_halo
from sandwich_dask.errors import InputError
from sandwich_dask.maths.linalg.band import AnyArray
from sandwich_dask.maths.linalg.flat import tiled
from sandwich_dask.maths.noise.slices import NoiseBySlice
from sandwich_dask.models.grid.problem import Problem
from sandwich_dask.models.grid.result.display import of_grid, of_noise
from sandwich_dask.models.grid.result.local import slices_of
from sandwich_dask.models.inputs.noise import check_noise

_OF_THE_SPLINE = (
    *("lam", "edf", "knots", "degree", "penalty_order", "basis"),
    *("criterion", "inflation", "robust"),
)
_KEPT = "filter.json"


class Filter(Protocol):
    """It travels to the workers, so it holds none of the data."""

    @property
    def reach(self) -> Mapping[int, Reach]: ...

    def __call__(
        self, index: tuple[int, ...], region: Region, box: Region, *cells: AnyArray
    ) -> AnyArray:
        """As for ``map_halo``, within the slice ``index`` along ``per``."""


@dataclass(frozen=True, eq=False)
class Filtered:
    """A ``Smoothed`` that reads its source again when it is computed."""

    problem: Problem
    filter: Filter
    arrays: tuple[Any, ...]
    noise: NoiseBySlice | None
    said: Mapping[str, Any]  # the method's own part of the summary
    kept: Mapping[str, Any]  # what was chosen from the data, as JSON

    def fitted(self, *, chunks: Any = None) -> Any:
        problem, grid = self.problem, self.problem.grid
        gates = (problem.mask is not None) + (problem.weights is not None)
        return map_halo(
            problem.options.method,
            functools.partial(_by_slice, self.filter, grid.per, grid.dtype),
            self.arrays,
            reach=self.filter.reach,
            chunks=grid.chunks if chunks is None else normalised(chunks, grid.shape, grid.dtype),
            dtype=grid.dtype,
            known=Known(gates, blank=not problem.options.fill, gain=1.0),
        )

    def summary(self) -> dict[str, Any]:
        said = {"method": self.problem.options.method, **of_grid(self.problem.grid), **self.said}
        return said if self.noise is None else said | {"noise": of_noise(self.noise, said["dims"])}

    def plot(self, path: Any = None, *, data: Any = None) -> Any:
        from sandwich_dask.models.grid.result.plot import draw_result

        problem = self.problem
        return draw_result(
            problem.grid.dimensions,
            self.fitted(),
            problem.array if data is None else data,
            path,
            noise=self.noise.flat[0] if self.noise is not None and not problem.grid.per else None,
            caption=f"method {problem.options.method}",
        )


def refuse(problem: Problem, *others: str) -> None:
    """The spline's options, ``others``, and a ``noise`` that does not suit the array."""
    check_noise(problem.options.noise, problem.grid.dimensions, problem.grid.slices)
    changed = problem.options.changed()
    # The accessor spells out a None for each axis.
    if named := [key for key in (*_OF_THE_SPLINE, *others) if _has_value(changed.get(key))]:
        many = len(named) > 1
        raise InputError(
            f"{' and '.join(named)} {'have' if many else 'has'} no meaning for method "
            f"{problem.options.method!r}. Leave {'them' if many else 'it'} out, or use 'sandwich'."
        )


def keep(result: Filtered, location: Any) -> None:
    noise = None if result.noise is None else result.noise.to_dict()
    location.child(_KEPT).write_bytes(json.dumps({**result.kept, "noise": noise}).encode())


def kept_at(location: Any) -> dict[str, Any] | None:
    """What ``keep`` stored there, if it did."""
    if not (text := location.child(_KEPT).read_bytes()):
        return None
    kept: dict[str, Any] = json.loads(text)
    return kept | {"noise": kept["noise"] and NoiseBySlice.from_dict(kept["noise"])}


def own_part(region: Region, box: Region) -> Region:
    """Where ``region`` lies among the cells of ``box``."""
    return tuple(
        slice(r.start - b.start, r.stop - b.start) for r, b in zip(region, box, strict=True)
    )


def _has_value(option: Any) -> bool:
    entries = list(option.values()) if isinstance(option, Mapping) else option
    return (
        any(map(_has_value, entries)) if isinstance(entries, list | tuple) else option is not None
    )


def _by_slice(
    function: Filter,
    per: tuple[int, ...],
    dtype: Any,
    region: Region,
    box: Region,
    *cells: AnyArray,
) -> AnyArray:
    if not per:
        return function((), region, box, *cells)
    done = (
        (within, function(index, region, box, *(a[within] for a in cells)))
        for index, within in slices_of(region, per)
    )
    return tiled([part.stop - part.start for part in region], dtype, done)
