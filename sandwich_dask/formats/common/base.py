"""What a format gives to a job, and what it gets back to write."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sandwich_dask.labelled.axes import Role
from sandwich_dask.labelled.derivatives import Step


class LazyArray(Protocol):
    """An array that reads when sliced. It pickles, and threads may share it."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of the pieces in which it is best read: shards, if it has them."""

    def __getitem__(self, region: tuple[slice, ...], /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Variable:
    """One array to smooth, in physical units, with NaN for holes."""

    name: str  # empty where the source is a single unnamed array
    data: LazyArray
    dims: tuple[str, ...]
    coords: Mapping[str, NDArray[Any]]  # numbers or times; a dimension left out is evenly spaced
    default_dims: tuple[str, ...]  # smoothed when the user names none
    default_per: tuple[str, ...] = ()  # dimensions whose slices each get their own lam
    affine: NDArray[np.float64] | None = None  # a scan's (4, 4) map from voxels to millimetres
    coord_attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by dimension
    attrs: Mapping[str, Any] = field(default_factory=dict)  # its own, that hold of a result too
    roles: Mapping[str, Role] = field(default_factory=dict)  # by dimension, where it is known
    units: Mapping[str, str] = field(default_factory=dict)  # of ``coords``, as in "mm", "um", "s"
    missing: tuple[str, ...] = ()  # what marks missing cells, as in "the no-data value -9999"
    left_out: tuple[str, ...] = ()  # what the file holds and the result lacks, each a sentence
    notes: Mapping[str, str] = field(default_factory=dict)  # doubts, by dimension; "" is itself
    valid: tuple[float | None, float | None] = (None, None)  # the range that the file declares
    turn: float | None = None  # a full circle in its unit, if it holds angles
    no_data: float | None = None  # what an integer result may hold at holes, as its file did
    on_map: bool = False  # its coordinates come from a raster's transform
    whole: "Variable | None" = None  # if this is a part: what it was cut from,
    region: tuple[slice, ...] | None = None  # and where


@dataclass(frozen=True)
class Output:
    """One result on the grid of ``variable``, already in the dtype to be stored."""

    variable: Variable
    data: da.Array  # its chunks are whole multiples of ``variable.data.chunks``
    suffix: str = ""  # empty for the smoothed array; else as in "standard_error"
    record: Mapping[str, Any] = field(default_factory=dict)  # JSON: settings and the chosen lam
    steps: Sequence[Step] = ()  # of a derivative
    missing: float | None = None  # the value at its holes, if that is not NaN


class Source(Protocol):
    """An opened file or store. Opening reads metadata and coordinates alone."""

    @property
    def format(self) -> str:
        """The name of its record in the registry, or of a kind of Zarr store."""

    @property
    def where(self) -> str: ...
    @property
    def zarr_format(self) -> int: ...
    def write_zarr(self, outputs: Sequence[Output], writer: Any) -> None: ...

    def fields(self) -> list[str]:
        """The names of the variables that could be smoothed."""

    def variables(self, names: Sequence[str], dims: Sequence[str]) -> list[Variable]:
        """What to smooth, given the user's ``--var`` and ``--dim``; either may be empty."""


class StoreBlocks(Protocol):
    """The job's way to fill a Zarr array: in parallel, with progress, skipping finished blocks."""

    def __call__(self, data: da.Array, target: Any, /) -> None:
        """Write ``data`` now to the ``zarr.Array``, whose shards no two blocks may share."""


class Compute(Protocol):
    """The job's way to compute one piece of a file, and to report progress."""

    def __call__(self, piece: da.Array, done: int, total: int, /) -> NDArray[Any]:
        """Compute ``piece`` now; ``done`` of the file's ``total`` pieces came before it."""
