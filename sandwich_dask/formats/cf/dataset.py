"""A source of named variables under the CF conventions: a Zarr group, NetCDF or HDF5."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sandwich_dask.errors import InputError, ignoring
from sandwich_dask.formats.cf import views
from sandwich_dask.formats.cf.packing import as_variable, off_default_fill, result_attrs, unpack
from sandwich_dask.formats.cf.views import dims_of
from sandwich_dask.formats.common.base import Compute, Output, Variable
from sandwich_dask.formats.common.reading import damaged, read_whole
from sandwich_dask.formats.common.tree import Tree, split
from sandwich_dask.formats.common.views import checked_names, crop, region_slices
from sandwich_dask.formats.zarr.write import ZarrWriter
from sandwich_dask.labelled.selection import Catalogue, Header

_LONG_COORDINATE = 2**22


@dataclass(frozen=True)
class DatasetSource:
    format: str
    where: str
    tree: Tree
    left_out: Sequence[str] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)  # links to arrays or groups
    # These two refer to the dimensions of the variables chosen, and so wait for that choice.
    axes: Sequence[str] | None = None
    region: Mapping[Any, slice] | None = None

    @property
    def zarr_format(self) -> int:
        return self.tree.zarr_format

    @functools.cached_property
    def _catalogue(self) -> Catalogue:
        return catalogue_of(self.tree)

    def renamed(self, axes: Sequence[str]) -> "DatasetSource":
        return replace(self, axes=axes)

    def cropped(self, region: Mapping[Any, slice]) -> "DatasetSource":
        return replace(self, region=region)

    def fields(self) -> list[str]:
        return self._catalogue.fields()

    def passed(self) -> dict[str, str]:
        """By path, what each array is that is copied by default."""
        reasons = {path: self._catalogue.why_copied(path) for path in self.tree.arrays}
        return {path: reason for path, reason in reasons.items() if reason}

    def variables(self, names: Sequence[str], dims: Sequence[str]) -> list[Variable]:
        chosen = list(dict.fromkeys(map(self._find, names)))
        whole, part = self._views(chosen)
        variables = []
        for path in chosen or whole._default_paths(dims):
            if path not in part.tree.arrays:
                raise self._refusal(f"has {path!r} on another grid than the region")
            variable = whole._variable(path)
            if part is not whole:
                # A part's roles and coordinates are the whole's, whatever the part would suggest.
                variable = _part_of(variable, self._slices(whole.tree, chosen))
            variables.append(replace(variable, left_out=tuple(part.left_out)))
        return variables

    def result(self, outputs: Sequence[Output]) -> Tree:
        """The source's tree, with ``outputs`` in the place of their variables or beside them."""
        tree = self._views([output.variable.name for output in outputs])[1].tree
        arrays = dict(tree.arrays)
        for output in outputs:
            name = output.variable.name
            node = tree.arrays[name]
            # Only the smoothed array may replace one: an older sibling could be the user's own.
            path = f"{name}_{output.suffix}" if output.suffix else name
            if output.suffix and (path in tree.arrays or path in tree.groups):
                raise InputError(f"{self.where} already has a variable {path!r}. Rename that one.")
            attrs = result_attrs(node.attrs, output)
            arrays[path] = replace(node, data=output.data, attrs=attrs, is_result=True)
        root = dict(tree.groups[""])
        if self.format == "NetCDF" or "history" in root:
            root["history"] = _extend_history(root.get("history"), outputs)
        return replace(tree, groups={**tree.groups, "": root}, arrays=arrays)

    def write_zarr(self, outputs: Sequence[Output], writer: ZarrWriter) -> None:
        writer.tree(self.result(outputs))
        writer.consolidate()

    def check_file(self, name: str, dtype: np.dtype[Any]) -> None:
        from sandwich_dask.formats.netcdf.write import check_netcdf

        check_netcdf(self.tree, name, dtype)

    def write_file(self, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
        from sandwich_dask.formats.netcdf.write import write_netcdf

        write_netcdf(self.result([*map(off_default_fill, outputs)]), path, compute)

    def _model(self, chosen: Sequence[str]) -> str:
        """The variable whose dimensions ``axes`` and ``region`` refer to: the first with most."""
        paths = chosen or self._catalogue.smoothable() or self.fields() or self._default_paths(())
        return max(paths, key=lambda path: self.tree.arrays[path].data.ndim)

    def _slices(self, tree: Tree, chosen: Sequence[str]) -> dict[tuple[str, int], slice]:
        model = tree.arrays[self._model(chosen)]
        dims, shape = dims_of(model), model.data.shape
        slices = region_slices(self.region or {}, dims, shape)
        return dict(zip(zip(dims, shape, strict=True), slices, strict=True))

    def _views(self, chosen: Sequence[str]) -> tuple["DatasetSource", "DatasetSource"]:
        """This source with its axes renamed, and that cut to the region."""
        whole = self
        if self.axes is not None:
            model = self.tree.arrays[self._model(chosen)]
            names = checked_names(self.axes, dims_of(model), self.where)
            whole = replace(self, tree=views.renamed(self.tree, model, names))
        if not self.region:
            return whole, whole
        path, slices = self._model(chosen), self._slices(whole.tree, chosen)
        for (dim, size), part in slices.items():
            if part != slice(0, size) and (meaning := whole._catalogue.axes(path)[dim]).is_jumbled:
                raise InputError(
                    f"region cuts {dim!r}, which holds {meaning.carried}. Cut another dimension."
                )
        tree, lost = views.cropped(whole.tree, path, tuple(slices.values()))
        return whole, replace(whole, tree=tree, left_out=[*self.left_out, *lost])

    def _variable(self, path: str) -> Variable:
        """The array at ``path``, unpacked. Its coordinates are read now."""
        node = self.tree.arrays[path]
        if node.data.dtype.kind not in "biuf":
            raise self._refusal(f"holds {node.data.dtype}, not real numbers, in {path!r}")
        if len(set(dims_of(node))) < node.data.ndim:
            raise self._refusal(f"repeats a dimension in {path!r}, {node.dims}")
        where = f"{path!r} in {self.where}"
        return as_variable(path, node, self._catalogue, where, is_netcdf=self.format == "NetCDF")

    def _refusal(self, fault: str) -> InputError:
        listing = ", ".join(map(repr, self.fields())) or "(it has no numeric variable)"
        return InputError(f"{self.where} {fault}. Choose with --var from: {listing}.")

    def _find(self, name: str) -> str:
        path = name.strip("/")
        for alias, target in self.aliases.items():
            if f"{path}/".startswith(f"{alias}/"):
                path = target + path.removeprefix(alias)
        if path in self.tree.arrays:
            return path
        matches = [other for other in self.tree.arrays if split(other)[1] == path]
        if len(matches) == 1:
            return matches[0]
        lost = "".join(f" ({line[:-1]})" for line in self.left_out if line.startswith(repr(path)))
        raise self._refusal(f"has {'more than one' if matches else 'no'} variable {name!r}{lost}")

    def _default_paths(self, dims: Sequence[str]) -> list[str]:
        fields, arrays = self.fields(), self.tree.arrays
        if len(fields) > 1 and (
            self.format == "HDF5" or any(arrays[p].dims is None for p in fields)
        ):
            raise self._refusal("does not say which of its arrays are data, and which are labels")
        if paths := self._catalogue.smoothable(dims):
            return paths
        known = sorted({dim for path in fields for dim in dims_of(arrays[path])})
        if dims and not set(dims) & set(known):
            raise self._refusal(f"has no variable along {tuple(dims)}, but along {tuple(known)}")
        raise InputError(
            f"{self.where} has no variable to smooth. {self._catalogue.why_none(dims)} "
            "To smooth one all the same, give --var and --dim."
        )


def catalogue_of(tree: Tree) -> Catalogue:
    @functools.cache
    def values(path: str) -> Any:
        node = tree.arrays[path]
        where = getattr(node.data, "where", path)
        if node.data.shape[0] > _LONG_COORDINATE and len(np.unique(node.data[-2:,])) < 2:
            raise damaged(
                where, f"it claims {node.data.shape[0]:,} coordinates, and lacks the last"
            )
        # A coordinate has no holes, whatever range it claims.
        attrs = {k: v for k, v in node.attrs.items() if not k.startswith("valid_")}
        return _decode_times(read_whole(unpack(node.data, attrs, where)), node.attrs)

    headers = {
        path: Header(dims_of(node), node.data.shape, node.data.dtype, node.attrs)
        for path, node in tree.arrays.items()
    }
    return Catalogue(headers, tree.groups, values)


def _part_of(whole: Variable, slices: Mapping[tuple[str, int], slice]) -> Variable:
    sizes = zip(whole.dims, whole.data.shape, strict=True)
    cuts = {dim: slices.get((dim, size), slice(0, size)) for dim, size in sizes}
    region = tuple(cuts.values())
    coords = {dim: x[cuts[dim]] for dim, x in whole.coords.items()}
    notes = {dim: note for dim, note in whole.notes.items() if dim not in whole.default_dims}
    data = crop(whole.data, region)
    return replace(whole, data=data, coords=coords, notes=notes, whole=whole, region=region)


def _decode_times(values: np.ndarray[Any, Any], attrs: dict[str, Any]) -> Any:
    """Dates or durations where the attributes declare them, else ``values``."""
    timing = {k: attrs[k] for k in ("units", "calendar", "dtype") if isinstance(attrs.get(k), str)}
    if not timing or values.ndim != 1:
        return values
    try:
        with ignoring(Warning):  # remarks on calendars and on precision
            decoded = xr.decode_cf(xr.Dataset({"values": ("n", values, timing)}))
            return decoded["values"].to_numpy()
    except (ValueError, TypeError, OverflowError, ImportError):
        return values  # "months since" has no length in seconds, yet spaces the samples rightly


def _extend_history(history: Any, outputs: Sequence[Output]) -> str:
    # No date, so that a resumed job writes the same bytes as an undisturbed one.
    names = ", ".join(dict.fromkeys(output.variable.name for output in outputs))
    line = f"sandwich-dask {version('sandwich-dask')}: smoothed {names}"
    earlier = np.ravel(np.array([] if history is None else history, dtype=object))
    return "\n".join([*(str(entry).rstrip("\n") for entry in earlier if str(entry)), line])
