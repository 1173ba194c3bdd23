"""Which dimensions and which variables are smoothed when the user does not say."""

from collections.abc import Hashable, Sequence

import xarray as xr

from sandwich_dask.models.inputs.coordinates import is_coordinate

# A variable that one of these attributes names describes another, and is not itself a field.
DESCRIBERS = (
    *("coordinates", "bounds", "climatology", "grid_mapping"),
    *("formula_terms", "cell_measures", "ancillary_variables"),
)
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")


def default_dims(array: xr.DataArray) -> list[Hashable]:
    """All dimensions but those labelled by text or other categories."""
    return [
        dim for dim in array.dims if dim not in array.coords or is_coordinate(array[dim].values)
    ]


def smoothable(dataset: xr.Dataset, dims: Sequence[Hashable] = ()) -> list[Hashable]:
    """The variables that hold measurements along any of ``dims``, or of their default ones.

    Bounds, flags, text, and what describes another variable under the CF conventions are left out.
    """
    described: set[Hashable] = set()
    for variable in dataset.variables.values():
        for key in DESCRIBERS:
            named = variable.attrs.get(key, variable.encoding.get(key, ""))
            described.update(word for word in str(named).split() if not word.endswith(":"))
    return [
        name
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "iuf"
        and array.size
        and name not in described
        and not str(name).endswith(("_bnds", "_bounds"))
        and not any(key in array.attrs for key in _FLAGS)
        and (set(dims) & set(array.dims) if dims else default_dims(array))
    ]
