"""Which variables of a dataset are smoothed, and along what, when the user does not say."""

import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.labelled import axes
from sandwich_dask.labelled.axes import Meaning, coordinate_kind, matches
from sandwich_dask.models.inputs.coordinates import is_coordinate

# A variable that one of these attributes names describes another, and is not itself a field.
_DESCRIBERS = (
    r"\w*coordinates|bounds|climatology|grid_mapping|formula_terms|cell_measures"
    r"|ancillary_variables|\w+_connectivity|node_count|part_node_count|interior_ring"
    r"|location_index_set|coordinate_interpolation|tie_point_mapping|_CoordinateAxes"
)
FLAGS = ("flag_values", "flag_masks", "flag_meanings")
_INDEXES = ("cf_role", "sample_dimension", "instance_dimension", "compress")
_LABEL_STANDARD_NAMES = (
    r"\w+_binary_mask|(\w+[_ ])?(flag|number_of_observations)|region|cell_area|realization"
    r"|\w+_(type|classification|category)|land_cover(_lccs)?"
)
_LABEL_NAMES = (
    r"(.*[_ -])?(\w*mask|labels?|seg(mentation)?|atlas|parcellation|\w*flags?|qc|qa|ids?|idx"
    r"|class(es|ification)?|category|type|land_?(cover|use)|regions?|basins?)([_ -]?\d+)?"
    r"|date(sec)?|index|indices|lu_index|n_?obs|num_?obs"
)
_LONGEST_TRACK = 2**17
_BY_TEXT = "categories, labelled by text"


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
        is_dataset = hasattr(type(obj), "data_vars")
        own = {**(obj.variables if is_dataset else {None: obj.variable}), **obj.coords.variables}
        arrays = {k: Header(v.dims, v.shape, v.dtype, v.encoding | v.attrs) for k, v in own.items()}
        root = {**(obj.attrs if is_dataset else {}), "coordinates": " ".join(map(str, obj.coords))}

        def values(name: Any) -> Any:
            return plain_values(own[name])

        return cls(arrays, {"": root}, values)

    def fields(self) -> list[Any]:
        """The numeric arrays that neither label nor describe another."""
        numeric = (p for p, a in self.arrays.items() if a.dims and a.dtype.kind in "biuf")
        return [p for p in numeric if p not in self._describing and not self._is_coordinate(p)]

    def smoothable(self, dims: Sequence[Any] = ()) -> list[Any]:
        """The fields that hold measurements along any of ``dims``, or of their default ones."""
        return [path for path in self.arrays if not self.why_copied(path, dims)]

    def why_copied(self, path: Any, dims: Sequence[Any] = ()) -> str:
        """What the array is, unless it is smoothed: along ``dims``, or else by default."""
        array = self.arrays[path]
        if reason := self._describing.get(path) or self._no_measurement(path):
            return reason
        if not array.dims or not all(array.shape):
            return "empty" if array.dims else "one value"
        if len(set(array.dims)) < len(array.dims):
            return "a matrix over one dimension"
        if dims:
            return "" if set(dims) & set(array.dims) else f"not along {', '.join(map(str, dims))}"
        carried = self.carried(path)
        lists = "; ".join(f"{dim} holds {what}" for dim, what in carried.items())
        return f"on no grid: {lists}" if all(carried.values()) else ""

    def carried(self, path: Any) -> dict[Any, str]:
        """By dimension, what it lists; empty for one that is smoothed by default."""
        return {dim: meaning.carried for dim, meaning in self.axes(path).items()}

    def axes(self, path: Any) -> dict[Any, Meaning]:
        array = self.arrays[path]
        found = {dim: self._axis(path, dim) for dim in array.dims}
        if len(found) == 1 and (only := found[array.dims[0]]).role == "channel":
            return {array.dims[0]: replace(only, carried="")}  # a spectrum
        return found

    def doubt(self, path: Any) -> str:
        """A sentence on what the array seems to be, if smoothing it makes no sense."""
        reason = "" if self.arrays[path].dtype.kind == "b" else self._no_measurement(path)
        return reason and f"It is smoothed as you asked, but seems to be {reason}."

    def why_none(self, dims: Sequence[Any] = ()) -> str:
        """What the first few fields are, in a sentence."""
        reasons = [f"{path!r} is {self.why_copied(path, dims)}" for path in self.fields()]
        return f"{'. '.join(reasons[:4]) or 'It has no numbers but coordinates'}."

    def coordinate(self, path: Any, dim: Any) -> Any:
        """The path of the array that labels ``dim``, or None."""
        if (found := self.nearest(path, dim)) is None or found == path:
            return None
        index = self.arrays[found]
        letters = index.dtype.kind == "S"  # names may be stored letter by letter
        fits = index.shape[:1] == (self._length(path, dim),)
        return found if fits and (letters or index.dims in ((dim,), ("dim_0",))) else None

    def nearest(self, path: Any, name: Any) -> Any:
        """The array called ``name`` beside ``path``, or else in the closest group above it."""
        group = str(path).rpartition("/")[0]
        found = name
        if isinstance(name, str):
            found = posixpath.normpath(posixpath.join("/", group, name)).lstrip("/")
        if found in self.arrays:
            return found
        return self.nearest(group, name) if group else None

    @cached_property
    def _describing(self) -> dict[Any, str]:
        holders = [(f"{path}/", attrs) for path, attrs in self.groups.items()]
        found = {
            self.nearest(path, word): "a coordinate" if key == "coordinates" else f"named in {key}"
            for path, attrs in holders + [(p, array.attrs) for p, array in self.arrays.items()]
            for key, text in attrs.items()
            if matches(_DESCRIBERS, key)
            for word in str(text).split()
        }
        for path, array in self.arrays.items():
            found |= {self.nearest(path, dim): "a coordinate" for dim in array.dims}
        found.pop(None, None)
        return found

    def _is_coordinate(self, path: Any) -> bool:
        """Depth, say, is a coordinate as a vector, and a field as a map."""
        array, name = self.arrays[path], _name(path)
        kind = coordinate_kind(name, array.attrs)
        # Older ocean models list a field's axes there, as in "TYX".
        is_axis = (
            matches("[xyzte]", array.attrs.get("axis")) or "_CoordinateAxisType" in array.attrs
        )
        if kind in ("latitude", "longitude") or is_axis:
            return True
        if kind == "time":  # "t" is as often temperature
            return coordinate_kind(None if matches("t", name) else name, array.attrs) == "time"
        declared = coordinate_kind(None, {"standard_name": array.attrs.get("standard_name")})
        if declared in ("x", "y"):
            return True
        if kind is None or len(array.dims) != 1 or self.coordinate(path, array.dims[0]) is not None:
            return False
        # A lone series called "y" or "height" is data. It is an axis if a larger array lies on it.
        return any(len(a.dims) > 1 and array.dims[0] in a.dims for a in self.arrays.values())

    def _no_measurement(self, path: Any) -> str:
        array, name = self.arrays[path], _name(path)
        attrs = array.attrs
        if array.dtype.kind not in "iuf":
            kinds = {"b": "booleans", "c": "complex numbers", "m": "durations", "M": "dates"}
            return kinds.get(array.dtype.kind, "text or dates")
        if self._is_coordinate(path):
            return "a coordinate"
        if name.endswith(("_bnds", "_bounds")):
            return "the bounds of cells"
        if key := next((key for key in (*FLAGS, *_INDEXES) if key in attrs), None):
            return f"{'flags or labels' if key in FLAGS else 'an index'}, by its {key}"
        stored = np.dtype(
            attrs.get("dtype") if isinstance(attrs.get("dtype"), np.dtype) else array.dtype
        )
        if attrs.get("dtype") == "bool" or stored.metadata:
            return "flags or labels, by its type"
        if matches(_LABEL_STANDARD_NAMES, attrs.get("standard_name")):
            return f"no measurement, by its standard_name {attrs['standard_name']}"
        is_count = stored.kind in "iu" and "scale_factor" not in attrs
        if matches(r"(land_?|sea_?|ls_?|land_?sea_?)?mask(_\w{1,3})?", name) or (
            is_count and matches(_LABEL_NAMES, name)
        ):
            return "labels or an index, by its name"
        return ""

    def _length(self, path: Any, dim: Any) -> int:
        return self.arrays[path].shape[self.arrays[path].dims.index(dim)]

    @cached_property
    def _vectors(self) -> dict[tuple[Any, int], list[Any]]:
        """The arrays that lie along one dimension alone, by its name and length."""
        found = defaultdict(list)
        for path, array in self.arrays.items():
            if len(array.dims) == 1 + (array.dtype == "S1"):
                found[array.dims[0], array.shape[0]].append(path)
        return found

    @cached_property
    def _ragged(self) -> dict[Any, str]:
        """The dimensions that hold several series end to end, or a grid's cells in a list."""
        found = {}
        for array in self.arrays.values():
            if isinstance(dim := array.attrs.get("sample_dimension"), str):
                found[dim] = "the samples of a ragged array (sample_dimension)"
            if "instance_dimension" in array.attrs and array.dims:
                found[array.dims[0]] = "the samples of a ragged array (instance_dimension)"
            if "compress" in array.attrs and len(array.dims) == 1:
                found[array.dims[0]] = "points gathered from a grid (compress)"
        return found

    def _axis(self, path: Any, dim: Any) -> Meaning:
        at = self.coordinate(path, dim)
        attrs = {} if at is None else self.arrays[at].attrs
        values = None if at is None else self.values(at)
        kind = coordinate_kind(dim, attrs)
        if values is not None and not is_coordinate(values):
            return Meaning("category", _BY_TEXT)
        if values is not None and values.dtype.kind in "mMO":
            kind = "time"
        meaning = Meaning(kind and ("time" if kind == "time" else "space"))  # type: ignore[arg-type]
        if dim in self._ragged:
            meaning = Meaning("category", self._ragged[dim], is_jumbled=True)
        elif self._feature_type == "point":
            meaning = Meaning("category", "scattered points (featureType point)", is_jumbled=True)
        elif kind != "time" and (named := axes.named_category(dim, attrs, self.arrays[path].dims)):
            meaning = named
        elif kind is None or (values is None and kind != "time"):
            meaning = self._by_neighbours(path, dim, "units" in attrs) or meaning
        elif kind == "longitude":
            turn = axes.full_turn(attrs)
            meaning, values = replace(meaning, turn=turn), axes.unwrapped(values, turn)
        return replace(meaning, values=values, attrs=attrs)

    @property
    def _feature_type(self) -> str:
        stated = (v for k, v in self.groups[""].items() if matches("(CF:)?featureType", k))
        return str(next(stated, "")).lower()

    def _by_neighbours(self, path: Any, dim: Any, has_units: bool) -> Meaning | None:
        """What the arrays along a dimension with no telling coordinate say about it."""
        array = self.arrays[path]
        along = [p for p in self._vectors.get((dim, self._length(path, dim)), ()) if p != path]
        if any("cf_role" in self.arrays[p].attrs for p in along):
            return Meaning("category", "separate features (cf_role)")
        if any(matches("realization", self.arrays[p].attrs.get("standard_name")) for p in along):
            return Meaning("category", "members of an ensemble")
        kinds = {coordinate_kind(_name(p), self.arrays[p].attrs): p for p in along}
        when = [p for p in along if self.arrays[p].dtype.kind == "M"] or [kinds.get("time")]
        if when[0] is not None and self._runs_one_way(when[0]):
            return Meaning("time")
        if matches(r"point|timeseries\w*|profile|trajectory\w*", self._feature_type):
            if has_units or ("vertical" in kinds and self._runs_one_way(kinds["vertical"])):
                return None
            return Meaning("category", "discrete samples, by the featureType")
        for pair in (("latitude", "longitude"), ("x", "y")):
            if set(pair) <= set(kinds) and not has_units:
                if all(self._runs_one_way(kinds[kind], strictly=False) for kind in pair):
                    return Meaning("space")  # a section
                return Meaning("category", axes.MESH, is_jumbled=True)
        is_mesh = {"mesh", "location_index_set"} & set(array.attrs) or matches(
            r"unstructured\w*|(gaussian_)?reduced\w*|healpix",
            *(array.attrs.get(key) for key in ("CDI_grid_type", "grid_type", "GRIB_gridType")),
        )
        if is_mesh and dim == array.dims[-1]:
            return Meaning("category", axes.MESH, is_jumbled=True)
        return None

    def _runs_one_way(self, path: Any, strictly: bool = True) -> bool:
        if self.arrays[path].shape[0] > _LONGEST_TRACK and not strictly:
            return False
        if not is_coordinate(values := self.values(path)):
            return False
        return axes.is_monotonic(values) or (not strictly and bool((values == values[0]).all()))


def given_for(carried: Mapping[Any, str], values: Iterable[Any]) -> set[Any]:
    """The keys of ``carried`` that options by axis speak of: by name, or with a value for each.

    A category that the user gives a setting is meant to be smoothed, as it was in release 0.1.
    """
    named, dims = set(), [dim for dim, what in carried.items() if what != _BY_TEXT]
    for value in values:
        if isinstance(value, Mapping):
            named |= {*value} & {*dims}
        elif isinstance(value, list | tuple) and len(value) == len(dims):
            return {*dims}
    return named


def no_axis(carried: Mapping[Any, str], option: str) -> InputError:
    lists = "; ".join(f"{dim} holds {what}" for dim, what in carried.items() if dim != "")
    return InputError(
        f"The array is on no grid: {lists or 'no dimension is smoothed by default'}. "
        f"To smooth along one all the same, name it in {option}."
    )


def plain_values(labelled: Any) -> Any:
    """An xarray object's values, now, without pint's units."""
    return (
        np.asarray(labelled.data.magnitude) if hasattr(labelled.data, "units") else labelled.values
    )


def _name(path: Any) -> str:
    return "" if path is None else str(path).rpartition("/")[2]
