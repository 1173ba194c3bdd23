"""A source of named variables under the CF conventions: a Zarr group or a NetCDF file."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sandwich_dask.errors import InputError
from sandwich_dask.formats.cf.packing import result_attrs, unpack, with_netcdf_default_fill
from sandwich_dask.formats.common.base import Compute, LazyArray, Output, Variable
from sandwich_dask.formats.common.reading import read_whole
from sandwich_dask.formats.common.tree import Node, Tree, join, split, unnamed_dims
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.labelled.selection import DESCRIBERS, default_dims, smoothable


@dataclass(frozen=True)
class DatasetSource:
    format: str
    where: str
    tree: Tree
    _labels: dict[str, Any] = field(default_factory=dict)  # coordinates read so far, by path

    @property
    def zarr_format(self) -> int:
        return self.tree.zarr_format

    def variables(self, names: Sequence[str], dims: Sequence[str]) -> list[Variable]:
        paths = [self._find(name) for name in names] or self._default_paths(dims)
        return [self.variable(path) for path in dict.fromkeys(paths)]

    def variable(self, path: str) -> Variable:
        """The array at ``path``, unpacked. Its coordinates are read now."""
        node = self.tree.arrays[path]
        if node.data.dtype.kind not in "biuf":
            raise InputError(
                f"Variable {path!r} of {self.where} holds {node.data.dtype}, not real numbers. "
                f"Choose with --var from: {self._listing()}."
            )
        outline = self._outline(path)
        smoothed = tuple(str(dim) for dim in default_dims(outline))
        coords = {
            str(dim): index.to_numpy() for dim, index in outline.coords.items() if dim in smoothed
        }
        attrs = {dim: outline[dim].attrs for dim in coords}
        data = self._physical(path)
        return Variable(path, data, _dims(node), coords, smoothed, coord_attrs=attrs)

    def result(self, outputs: Sequence[Output]) -> Tree:
        """The source's tree, with ``outputs`` in the place of their variables or beside them."""
        arrays = dict(self.tree.arrays)
        for output in outputs:
            name = output.variable.name
            node = self.tree.arrays[name]
            # Only the smoothed array may replace one: an older sibling could be the user's own.
            path = f"{name}_{output.suffix}" if output.suffix else name
            if output.suffix and (path in self.tree.arrays or path in self.tree.groups):
                raise InputError(f"{self.where} already has a variable {path!r}. Rename that one.")
            attrs = result_attrs(node.attrs, output)
            arrays[path] = replace(node, data=output.data, attrs=attrs, is_result=True)
        root = dict(self.tree.groups[""])
        if self.format == "NetCDF" or "history" in root:
            root["history"] = _extend_history(root.get("history"), outputs)
        return replace(self.tree, groups={**self.tree.groups, "": root}, arrays=arrays)

    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None:
        writer.tree(self.result(outputs))
        writer.consolidate()

    def check_file(self, name: str, dtype: np.dtype[Any]) -> None:
        from sandwich_dask.formats.netcdf.write import check_netcdf

        check_netcdf(self.tree, name, dtype)

    def write_file(self, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
        from sandwich_dask.formats.netcdf.write import write_netcdf

        write_netcdf(self.result(outputs), path, compute)

    def fields(self) -> list[str]:
        """The paths of the numeric arrays that neither label nor describe another."""
        describing = {
            self._nearest(split(path)[0], word)
            for path, attrs in self._all_attrs()
            for key in DESCRIBERS
            for word in str(attrs.get(key, "")).split()
        }
        return [
            path
            for path, node in self.tree.arrays.items()
            if node.data.ndim
            and node.data.dtype.kind in "biuf"
            and path not in describing
            and split(path)[1] not in _dims(node)
        ]

    def _all_attrs(self) -> list[tuple[str, dict[str, Any]]]:
        of_groups = [(f"{path}/", attrs) for path, attrs in self.tree.groups.items()]
        return of_groups + [(path, node.attrs) for path, node in self.tree.arrays.items()]

    def _listing(self) -> str:
        return ", ".join(repr(path) for path in self.fields()) or "(it has no numeric variable)"

    def _find(self, name: str) -> str:
        path = name.strip("/")
        if path in self.tree.arrays:
            return path
        matches = [other for other in self.tree.arrays if split(other)[1] == path]
        if len(matches) == 1:
            return matches[0]
        raise InputError(
            f"{self.where} has {'more than one' if matches else 'no'} variable {name!r}. "
            f"Choose with --var from: {self._listing()}."
        )

    def _default_paths(self, dims: Sequence[str]) -> list[str]:
        fields = self.fields()
        arrays = self.tree.arrays
        if len(fields) > 1 and any(arrays[path].dims is None for path in fields):
            raise InputError(
                f"{self.where} holds several arrays, and no dimension names to tell data from "
                f"coordinates or labels. Choose with --var from: {self._listing()}."
            )
        if meshed := [path for path in fields if "mesh" in arrays[path].attrs]:
            raise InputError(
                f"Variable {meshed[0]!r} of {self.where} lies on an unstructured mesh, whose cells "
                "have no order to smooth along. Regrid it, or give --var with --dim time."
            )
        paths = [
            path
            for path in fields
            if not _repeats(_dims(arrays[path]))
            and smoothable(self._outline(path).to_dataset(name=split(path)[1]), dims)
        ]
        if not paths:
            known = sorted({dim for path in fields for dim in _dims(arrays[path])})
            along = f" along {tuple(dims)} (its dimensions are {tuple(known)})" if dims else ""
            raise InputError(
                f"{self.where} has no variable to smooth{along}. "
                f"Choose with --var from: {self._listing()}."
            )
        return paths

    def _nearest(self, group: str, name: str) -> str | None:
        """The array called ``name`` in ``group``, or else in the closest group above it."""
        path = join(group, name).lstrip("/")
        if path in self.tree.arrays:
            return path
        return self._nearest(split(group)[0], name) if group else None

    def _physical(self, path: str) -> LazyArray:
        node = self.tree.arrays[path]
        attrs = node.attrs
        if self.format == "NetCDF":
            attrs = with_netcdf_default_fill(attrs, node.data.dtype)
        return unpack(node.data, attrs, f"{path!r} in {self.where}")

    def _outline(self, path: str) -> xr.DataArray:
        """A stand-in with the array's labels and none of its data, for the accessor's rules."""
        node = self.tree.arrays[path]
        dims = _dims(node)
        if _repeats(dims):
            raise InputError(
                f"Variable {path!r} of {self.where} repeats a dimension, {dims}. "
                f"Choose others with --var from: {self._listing()}."
            )
        coords: dict[str, Any] = {}
        for dim, size in zip(dims, node.data.shape, strict=True):
            found = self._nearest(split(path)[0], dim)
            if found is None or found == path:
                continue
            index = self.tree.arrays[found]
            if index.data.dtype.kind == "S" and index.data.shape[:1] == (size,):
                coords[dim] = np.arange(size).astype(str)  # names, stored letter by letter
            elif index.data.shape == (size,) and index.dims in (None, (dim,)):
                if found not in self._labels:
                    # A coordinate has no holes, whatever range it claims.
                    attrs = {k: v for k, v in index.attrs.items() if not k.startswith("valid_")}
                    values = read_whole(unpack(index.data, attrs, f"{found!r} in {self.where}"))
                    self._labels[found] = _decode_times(values, index.attrs)
                coords[dim] = dim, self._labels[found], index.attrs
        blank = np.broadcast_to(np.zeros((), node.data.dtype), node.data.shape)
        return xr.DataArray(blank, dims=dims, coords=coords, attrs=node.attrs)


def _dims(node: Node) -> tuple[str, ...]:
    return node.dims or unnamed_dims(node.data.ndim)


def _repeats(dims: Sequence[str]) -> bool:
    return len(set(dims)) < len(dims)


def _decode_times(values: np.ndarray[Any, Any], attrs: dict[str, Any]) -> Any:
    """Dates or durations where the attributes declare them, else ``values``."""
    if values.dtype.kind == "T":
        return values.astype(object)
    timing = {key: attrs[key] for key in ("units", "calendar", "dtype") if key in attrs}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # remarks on calendars and on precision
            decoded = xr.decode_cf(xr.Dataset({"values": ("n", values, timing)}))
            return decoded["values"].to_numpy()
    except (ValueError, OverflowError, ImportError):
        return values  # "months since" has no length in seconds, yet spaces the samples rightly


def _extend_history(history: Any, outputs: Sequence[Output]) -> str:
    # No date, so that a resumed job writes the same bytes as an undisturbed one.
    names = ", ".join(dict.fromkeys(output.variable.name for output in outputs))
    line = f"sandwich-dask {version('sandwich-dask')}: smoothed {names}"
    earlier = [str(entry) for entry in np.ravel(np.array(history or [], dtype=object))]
    return "\n".join([*(entry.rstrip("\n") for entry in earlier), line])
