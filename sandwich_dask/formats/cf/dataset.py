"""A source of named variables under the CF conventions: a Zarr group or a NetCDF file."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sandwich_dask.errors import InputError, ignoring
from sandwich_dask.formats.cf.packing import result_attrs, unpack
from sandwich_dask.formats.common.base import Compute, Output, Variable
from sandwich_dask.formats.common.reading import read_whole
from sandwich_dask.formats.common.tree import Node, Tree, split, unnamed_dims
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.labelled.selection import Catalogue, Header

_UNWRITTEN = 9.969209968386869e36  # what NetCDF gives to floats that were never written


@dataclass(frozen=True)
class DatasetSource:
    format: str
    where: str
    tree: Tree

    @functools.cached_property
    def _catalogue(self) -> Catalogue:
        headers = {
            path: Header(_dims(node), node.data.shape, node.data.dtype, node.attrs)
            for path, node in self.tree.arrays.items()
        }
        return Catalogue(headers, self.tree.groups, functools.cache(self._labels))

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
            raise self._refusal(f"holds {node.data.dtype}, not real numbers, in {path!r}")
        if len(set(_dims(node))) < node.data.ndim:
            raise self._refusal(f"repeats a dimension in {path!r}, {node.dims}")
        smoothed = tuple(self._catalogue.default_dims(path))
        found = {dim: at for dim in smoothed if (at := self._catalogue.coordinate(path, dim))}
        coords = {dim: self._catalogue.values(at) for dim, at in found.items()}
        attrs = {dim: self.tree.arrays[at].attrs for dim, at in found.items()}
        unwritten = self.format == "NetCDF" and node.data.dtype.kind == "f"
        default = {"_FillValue": _UNWRITTEN} if unwritten else {}
        data = unpack(node.data, default | node.attrs, f"{path!r} in {self.where}")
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
        return self._catalogue.fields()

    def _refusal(self, fault: str) -> InputError:
        listing = ", ".join(map(repr, self.fields())) or "(it has no numeric variable)"
        return InputError(f"{self.where} {fault}. Choose with --var from: {listing}.")

    def _find(self, name: str) -> str:
        path = name.strip("/")
        if path in self.tree.arrays:
            return path
        matches = [other for other in self.tree.arrays if split(other)[1] == path]
        if len(matches) == 1:
            return matches[0]
        raise self._refusal(f"has {'more than one' if matches else 'no'} variable {name!r}")

    def _default_paths(self, dims: Sequence[str]) -> list[str]:
        fields, arrays = self.fields(), self.tree.arrays
        if len(fields) > 1 and any(arrays[path].dims is None for path in fields):
            raise self._refusal("has no dimension names to tell data from coordinates or labels")
        if meshed := [path for path in fields if "mesh" in arrays[path].attrs]:
            raise InputError(
                f"Variable {meshed[0]!r} of {self.where} lies on an unstructured mesh, whose cells "
                "have no order to smooth along. Regrid it, or give --var with --dim time."
            )
        if not (paths := self._catalogue.smoothable(dims)):
            known = sorted({dim for path in fields for dim in _dims(arrays[path])})
            along = f" along {tuple(dims)} (its dimensions are {tuple(known)})" if dims else ""
            raise self._refusal(f"has no variable to smooth{along}")
        return paths

    def _labels(self, path: str) -> Any:
        node = self.tree.arrays[path]
        # A coordinate has no holes, whatever range it claims.
        attrs = {k: v for k, v in node.attrs.items() if not k.startswith("valid_")}
        values = read_whole(unpack(node.data, attrs, f"{path!r} in {self.where}"))
        return _decode_times(values, node.attrs)


def _dims(node: Node) -> tuple[str, ...]:
    return node.dims or unnamed_dims(node.data.ndim)


def _decode_times(values: np.ndarray[Any, Any], attrs: dict[str, Any]) -> Any:
    """Dates or durations where the attributes declare them, else ``values``."""
    timing = {key: attrs[key] for key in ("units", "calendar", "dtype") if key in attrs}
    try:
        with ignoring(Warning):  # remarks on calendars and on precision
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
