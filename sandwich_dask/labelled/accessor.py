"""``.sandwich`` on a DataArray or a Dataset."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from sandwich_dask.errors import InputError
from sandwich_dask.labelled.fit import LabelledFit, LabelledKernelFit
from sandwich_dask.labelled.labels import Labels, aligned, decoded, portable
from sandwich_dask.labelled.selection import default_dims, smoothable
from sandwich_dask.models.grid.methods import method_of
from sandwich_dask.models.grid.problem import Problem, pose
from sandwich_dask.models.inputs.arguments import AxisSpec, Dimensions, PerAxis, as_tuple
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.models.kernel.api import fit_parts, smoothed
from sandwich_dask.models.kernel.problem import KernelOptions, KernelProblem, pose_kernel
from sandwich_dask.options.table import Is, keys

_PER_AXIS = tuple(key for key in keys(Is.FIT | Is.BY_AXIS) if key != "coords")
_KERNEL_PER_AXIS = ("kernel", "degree", "bandwidth", "method")

_Options = TypeVar("_Options", Options, KernelOptions)
_Posed = TypeVar("_Posed")


class SandwichAccessor:
    def __init__(self, obj: xr.DataArray | xr.Dataset) -> None:
        self._obj = obj

    def fit(
        self,
        dim: AxisSpec = None,
        *,
        coords: Any = None,
        knots: PerAxis[int] = None,
        degree: PerAxis[int] = 3,
        penalty_order: PerAxis[int] = 2,
        basis: PerAxis[str] = None,
        period: PerAxis[Any] = None,
        lam: PerAxis[Any] = None,
        edf: PerAxis[float] = None,
        fwhm: PerAxis[Any] = None,
        criterion: str = "gcv",
        inflation: float = 1.0,
        noise: Any = "auto",
        mask: Any = None,
        weights: Any = None,
        robust: bool = False,
        fill: bool = False,
        per: AxisSpec = None,
    ) -> Any:
        """Fit along ``dim``, reading the data now. The options are those of ``sandwich_dask.fit``.

        By default every dimension is smoothed but ``per`` and those labelled by text. ``coords``
        are the array's own; one may be replaced by a vector, or by the name of another
        coordinate. A DataArray gives a ``Fit``, and a Dataset a dict of them by variable.
        """
        return self._each(self._fits(dim, Options.among(locals())))

    def smooth(
        self,
        dim: AxisSpec = None,
        *,
        method: str = "sandwich",
        coords: Any = None,
        knots: PerAxis[int] = None,
        degree: PerAxis[int] = 3,
        penalty_order: PerAxis[int] = 2,
        basis: PerAxis[str] = None,
        period: PerAxis[Any] = None,
        lam: PerAxis[Any] = None,
        edf: PerAxis[float] = None,
        fwhm: PerAxis[Any] = None,
        criterion: str = "gcv",
        inflation: float = 1.0,
        noise: Any = "auto",
        mask: Any = None,
        weights: Any = None,
        robust: bool = False,
        fill: bool = False,
        per: AxisSpec = None,
    ) -> Any:
        """Fit now, as ``fit`` does, and give the smoothed object: lazy if this one is.

        Each variable of a Dataset is smoothed along those of the dimensions that it has. Those
        with none, and bounds, flags and text, pass through.
        """
        posed = self._posed(_pose, dim, Options.among(locals()), _PER_AXIS)
        return self._replaced(
            {name: like.on(method_of(p).fit(p).fitted()) for name, (p, like) in posed.items()}
        )

    def kernel_fit(
        self,
        dim: AxisSpec = None,
        *,
        coords: Any = None,
        kernel: PerAxis[str] = "epanechnikov",
        degree: PerAxis[int] = None,
        bandwidth: PerAxis[Any] = None,
        method: PerAxis[str] = "local-polynomial",
        criterion: str = "gcv",
    ) -> Any:
        """Fit a kernel smoother along ``dim``, as ``sandwich_dask.kernel_fit`` does.

        This reads the data now, and several times to choose the bandwidths of a large array.
        ``dim`` and ``coords`` are as in ``fit``. A DataArray gives a ``KernelFit``, and a Dataset
        a dict of them by variable.
        """
        posed = self._posed(_pose_kernel, dim, KernelOptions.among(locals()), _KERNEL_PER_AXIS)
        fits = {}
        for name, (problem, like) in posed.items():
            fits[name] = LabelledKernelFit(*fit_parts(problem), _like=like)
        return self._each(fits)

    def kernel_smooth(
        self,
        dim: AxisSpec = None,
        *,
        coords: Any = None,
        kernel: PerAxis[str] = "epanechnikov",
        degree: PerAxis[int] = None,
        bandwidth: PerAxis[Any] = None,
        method: PerAxis[str] = "local-polynomial",
        criterion: str = "gcv",
    ) -> Any:
        """The object smoothed as ``kernel_fit`` would: lazy if this one is.

        The data is read now only if a bandwidth is to be chosen. The variables of a Dataset are
        picked as in ``smooth``, and each gets its own bandwidths.
        """
        posed = self._posed(_pose_kernel, dim, KernelOptions.among(locals()), _KERNEL_PER_AXIS)
        arrays = {}
        for name, (problem, like) in posed.items():
            arrays[name] = like.on(smoothed(problem))
        return self._replaced(arrays)

    def _posed(
        self,
        check: Callable[[xr.DataArray, AxisSpec, _Options], _Posed],
        dim: AxisSpec,
        options: _Options,
        per_axis: Sequence[str],
    ) -> dict[Any, _Posed]:
        """Every variable checked, before any is read. A DataArray has the key None."""
        if isinstance(self._obj, xr.DataArray):
            return {None: check(self._obj, dim, options)}
        posed = {}
        for name, part in _by_variable(self._obj, dim, options, per_axis).items():
            try:
                posed[name] = check(*part)
            except InputError as error:
                raise InputError(f"Variable {name!r}: {error}") from None
        return posed

    def _each(self, results: Mapping[Any, Any]) -> Any:
        return results[None] if isinstance(self._obj, xr.DataArray) else results

    def _replaced(self, arrays: Mapping[Any, xr.DataArray]) -> Any:
        if isinstance(self._obj, xr.DataArray):
            return arrays[None]
        return portable(self._obj).assign({name: array.variable for name, array in arrays.items()})

    def _fits(self, dim: AxisSpec, options: Options) -> dict[Any, LabelledFit]:
        return {
            name: LabelledFit(**vars(method_of(problem).fit(problem)), _like=like)
            for name, (problem, like) in self._posed(_pose, dim, options, _PER_AXIS).items()
        }


def _coordinates(
    array: xr.DataArray, dimensions: Dimensions, coords: Any
) -> tuple[list[Any], Labels]:
    """For each smoothed dimension the user's vector, else the array's own or None; and labels."""
    vectors, substitutes = [], {}
    for k, given in zip(dimensions.smoothed, dimensions.vectors(coords), strict=True):
        dim = array.dims[k]
        if isinstance(given, str):
            if given not in array.coords or array[given].dims != (dim,):
                raise InputError(
                    f"coords names {given!r}. Give a coordinate that lies along {dim!r}."
                )
            given = array[given]
        if given is not None:
            substitutes[dim] = given
        elif dim in array.coords:
            given = array[dim]
        vectors.append(given.values if isinstance(given, xr.DataArray) else given)
    return vectors, Labels.of(array, substitutes)


def _lam(array: xr.DataArray, dimensions: Dimensions, options: Options) -> list[Any]:
    """``lam`` for each smoothed dimension, with labelled values laid out as the slices are."""
    per = dimensions.positions(options.per, "per")
    slices = array.isel({dim: 0 for k, dim in enumerate(array.dims) if k not in per}, drop=True)
    return [
        np.broadcast_to(aligned(lam, slices, "lam"), slices.shape) if _by_slice(lam) else lam
        for lam in _per_axis(dimensions, options.lam, "lam")
    ]


def _by_slice(lam: Any) -> bool:
    return isinstance(lam, xr.DataArray) and lam.ndim > 0


def _per_axis(dimensions: Dimensions, value: Any, option: str) -> list[Any]:
    """As ``Dimensions.per_axis``, but a labelled ``lam`` runs over slices and not over axes."""
    if option == "lam" and _by_slice(value):
        return [value] * len(dimensions.smoothed)
    return dimensions.per_axis(value, option)


def _pose(array: xr.DataArray, dim: AxisSpec, options: Options) -> tuple[Problem, Labels]:
    array = decoded(array)
    if dim is None:
        dim = [name for name in default_dims(array) if name not in as_tuple(options.per)]
    dimensions = Dimensions.parse(array.shape, array.dims, dim, options.per)
    coords, like = _coordinates(array, dimensions, options.coords)
    options = replace(
        options,
        dims=array.dims,
        coords=coords,
        lam=_lam(array, dimensions, options),
        mask=aligned(options.mask, array, "mask"),
        weights=aligned(options.weights, array, "weights"),
    )
    return pose(array.data, dim, options), like


def _pose_kernel(
    array: xr.DataArray, dim: AxisSpec, options: KernelOptions
) -> tuple[KernelProblem, Labels]:
    array = decoded(array)
    dim = default_dims(array) if dim is None else dim
    dimensions = Dimensions.parse(array.shape, array.dims, dim)
    coords, like = _coordinates(array, dimensions, options.coords)
    return pose_kernel(array.data, dim, replace(options, dims=array.dims, coords=coords)), like


def _require_one_layout(value: Any, option: str, arrays: Sequence[xr.DataArray]) -> None:
    """Bare values are matched by position, so they must mean the same for every variable."""
    if isinstance(value, xr.DataArray) or not (ndim := len(getattr(value, "shape", ()))):
        return
    first, *others = dict.fromkeys(array.dims[-ndim:] for array in arrays)
    if others:
        raise InputError(
            f"{option} has no dimension names, and would lie along {first} in one variable and "
            f"{others[0]} in another. Give it as a DataArray."
        )


def _by_variable(
    dataset: xr.Dataset, dim: AxisSpec, options: _Options, per_axis: Sequence[str]
) -> dict[Any, tuple[xr.DataArray, AxisSpec, _Options]]:
    """Each variable to smooth, with the dimensions and the options that apply to it."""
    per = as_tuple(options.per) if isinstance(options, Options) else ()
    names = smoothable(dataset, as_tuple(dim))
    if dim is None:
        found = (d for name in names for d in default_dims(dataset[name]) if d not in per)
        dim = list(dict.fromkeys(found)) or None
    every = Dimensions.parse(list(dataset.sizes.values()), list(dataset.sizes), dim, per)
    dims = [every.name(k) for k in every.smoothed]
    given: dict[str, Mapping[Hashable, Any]] = {
        option: dict(zip(dims, _per_axis(every, getattr(options, option), option), strict=True))
        for option in per_axis
    }
    given["coords"] = dict(zip(dims, every.vectors(options.coords), strict=True))
    parts: dict[Any, tuple[xr.DataArray, AxisSpec, _Options]] = {}
    for name in names:
        array = dataset[name]
        if own := [d for d in dims if d in array.dims]:
            chosen: dict[str, Any] = {
                option: {d: by_dim[d] for d in own} for option, by_dim in given.items()
            }
            if per:
                chosen["per"] = [d for d in per if d in array.dims]
            parts[name] = array, own, replace(options, **chosen)
    if not parts:
        raise InputError(
            f"No variable of the Dataset holds measurements along {tuple(dims)}. To smooth flags, "
            "bounds or booleans, select the variable first."
        )
    for option in keys(Is.BY_CELL):
        _require_one_layout(getattr(options, option, None), option, [dataset[n] for n in parts])
    return parts
