"""Which variables of a dataset are smoothed, and along what, when the user does not say."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sandwich_dask.models.inputs.coordinates import is_coordinate

# A variable that one of these attributes names describes another, and is not itself a field.
_DESCRIBERS = (
    *("coordinates", "bounds", "climatology", "grid_mapping"),
    *("formula_terms", "cell_measures", "ancillary_variables"),
)
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")


class Header(NamedTuple):
    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: Any
    attrs: Mapping[Any, Any]


@dataclass(frozen=True)
class Catalogue:
    """A file's or an xarray object's arrays, by path. Only coordinates are ever read."""

    arrays: Mapping[Any, Header]
    groups: Mapping[str, Mapping[Any, Any]]  # attributes, by path
    values: Callable[[Any], Any]

    @classmethod
    def of(cls, obj: Any) -> "Catalogue":
        """Of a Dataset, or of a DataArray, whose own values have the path None."""
        own = obj.variables if hasattr(type(obj), "data_vars") else {None: obj.variable}
        own = {**own, **obj.coords.variables}
        arrays = {k: Header(v.dims, v.shape, v.dtype, v.encoding | v.attrs) for k, v in own.items()}
        root = {"coordinates": " ".join(map(str, obj.coords))}
        return cls(arrays, {"": root}, lambda name: own[name].values)

    def fields(self) -> list[Any]:
        """The numeric arrays that neither label nor describe another."""
        holders = [(f"{path}/", attrs) for path, attrs in self.groups.items()]
        describing = {
            self._nearest(path, word)
            for path, attrs in holders + [(p, array.attrs) for p, array in self.arrays.items()]
            for key in _DESCRIBERS
            for word in str(attrs.get(key, "")).split()
        }
        describing |= {self._nearest(p, d) for p, a in self.arrays.items() for d in a.dims}
        numeric = (p for p, a in self.arrays.items() if a.dims and a.dtype.kind in "biuf")
        return [path for path in numeric if path not in describing]

    def smoothable(self, dims: Sequence[Any] = ()) -> list[Any]:
        """The fields that hold measurements along any of ``dims``, or of their default ones."""
        return [
            path
            for path in self.fields()
            if (array := self.arrays[path]).dtype.kind != "b"
            and all(array.shape)
            and len(set(array.dims)) == len(array.dims)
            and not str(path).endswith(("_bnds", "_bounds"))
            and not any(key in array.attrs for key in _FLAGS)
            and (set(dims) & set(array.dims) if dims else self.default_dims(path))
        ]

    def default_dims(self, path: Any) -> list[Any]:
        """All dimensions but those labelled by text or other categories."""
        found = {dim: self.coordinate(path, dim) for dim in self.arrays[path].dims}
        return [dim for dim, at in found.items() if at is None or is_coordinate(self.values(at))]

    def coordinate(self, path: Any, dim: Any) -> Any:
        """The path of the array that labels ``dim``, or None."""
        if (found := self._nearest(path, dim)) is None or found == path:
            return None
        array, index = self.arrays[path], self.arrays[found]
        letters = index.dtype.kind == "S"  # names may be stored letter by letter
        fits = index.shape[:1] == (array.shape[array.dims.index(dim)],)
        return found if fits and (letters or index.dims in ((dim,), ("dim_0",))) else None

    def _nearest(self, path: Any, name: Any) -> Any:
        """The array called ``name`` beside ``path``, or else in the closest group above it."""
        group = str(path).rpartition("/")[0]
        found = f"{group}/{name}" if group else name
        if found in self.arrays:
            return found
        return self._nearest(group, name) if group else None


def default_dims(array: Any) -> list[Any]:
    return Catalogue.of(array).default_dims(None)


def smoothable(dataset: Any, dims: Sequence[Any] = ()) -> list[Any]:
    return Catalogue.of(dataset).smoothable(dims)
