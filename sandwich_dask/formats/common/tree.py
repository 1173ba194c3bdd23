"""Groups of arrays with attributes, as Zarr and NetCDF both store them."""

from dataclasses import dataclass, field
from typing import Any

import dask.array as da

from sandwich_dask.formats.common.base import LazyArray

RECORD = "sandwich"
"""The attribute that holds a result's settings and chosen ``lam``."""
AXES = "sandwich_axes"
"""Beside it, what the axes are, where the format itself cannot say."""


@dataclass(frozen=True)
class Node:
    """One array as it is stored: packed values stay packed."""

    data: LazyArray | da.Array
    dims: tuple[str, ...] | None  # None where the store does not name them
    attrs: dict[str, Any]
    chunks: tuple[int, ...]  # shards, if it has them
    like: Any = None  # the zarr.Array or NetCDF layout whose chunks and compression to keep
    is_result: bool = False  # if so, it keeps nothing of ``like`` that depends on the dtype


@dataclass(frozen=True)
class Tree:
    """Attributes and arrays by path. The root is "", and a parent precedes its children."""

    groups: dict[str, dict[str, Any]]
    arrays: dict[str, Node]
    zarr_format: int = 3  # the one it has, or gets when written to Zarr
    dimensions: dict[str, int | None] = field(default_factory=dict)  # NetCDF's; None: unlimited
    data_model: str = "NETCDF4"  # likewise


def unnamed_dims(ndim: int) -> tuple[str, ...]:
    return tuple(f"dim_{axis}" for axis in range(ndim))


def join(*parts: str) -> str:
    return "/".join(part for part in parts if part)


def split(path: str) -> tuple[str, str]:
    """A path's group and last name."""
    group, _, name = path.rpartition("/")
    return group, name
