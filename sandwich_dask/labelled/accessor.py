"""``.sandwich`` on a DataArray or a Dataset."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import xarray as xr

from sandwich_dask.errors import InputError
from sandwich_dask.labelled.fit import LabelledFit
from sandwich_dask.labelled.kernel import LabelledKernelFit
from sandwich_dask.labelled.labels import Labels, aligned, decoded, portable
from sandwich_dask.labelled.selection import default_dims, smoothable
from sandwich_dask.models.arguments import AxisSpec, Dimensions, PerAxis, as_tuple
from sandwich_dask.models.grid import solve
from sandwich_dask.models.kernel import fit_parts, smoothed
from sandwich_dask.models.kernel_problem import KernelOptions, KernelProblem, pose_kernel
from sandwich_dask.models.problem import Options, Problem, pose

_PER_AXIS = ("knots", "degree", "penalty_order", "basis", "period", "lam", "edf", "fwhm")
_KERNEL_PER_AXIS = ("kernel", "degree", "bandwidth", "method")

_Options = TypeVar("_Options", Options, KernelOptions)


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
        return self._fit(dim, Options.among(locals()))

    def smooth(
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
        fits = self._fit(dim, Options.among(locals()))
        if isinstance(self._obj, xr.DataArray):
            return fits.fitted()
        return self._replaced({name: fit.fitted() for name, fit in fits.items()})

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
        posed, fits = self._pose_kernels(dim, KernelOptions.among(locals())), {}
        for name, (problem, like) in posed.items():
            fits[name] = LabelledKernelFit(*fit_parts(problem), _like=like)
        return fits[None] if isinstance(self._obj, xr.DataArray) else fits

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
        posed, arrays = self._pose_kernels(dim, KernelOptions.among(locals())), {}
        for name, (problem, like) in posed.items():
            arrays[name] = like.on(smoothed(problem))
        return arrays[None] if isinstance(self._obj, xr.DataArray) else self._replaced(arrays)

    def _parts(
        self, dim: AxisSpec, options: _Options, per_axis: Sequence[str]
    ) -> dict[Any, tuple[xr.DataArray, AxisSpec, _Options]]:
        if isinstance(self._obj, xr.DataArray):
            return {None: (self._obj, dim, options)}
        return _by_variable(self._obj, dim, options, per_axis)

    def _replaced(self, arrays: Mapping[Any, xr.DataArray]) -> xr.Dataset:
        assert isinstance(self._obj, xr.Dataset)
        return portable(self._obj).assign({name: array.variable for name, array in arrays.items()})

    def _pose_kernels(
        self, dim: AxisSpec, options: KernelOptions
    ) -> dict[Any, tuple[KernelProblem, Labels]]:
        parts = self._parts(dim, options, _KERNEL_PER_AXIS)
        return {name: _pose_kernel(*part) for name, part in parts.items()}

    def _fit(self, dim: AxisSpec, options: Options) -> Any:
        parts = self._parts(dim, options, _PER_AXIS)
        posed = {name: _pose(*part) for name, part in parts.items()}
        fits: dict[Any, LabelledFit] = {}
        for name, (problem, like) in posed.items():
            solution = solve(problem)
            fits[name] = LabelledFit(
                problem.grid, solution, problem.criterion, problem.array, _like=like
            )
        return fits[None] if isinstance(self._obj, xr.DataArray) else fits


def coordinates_of(array: xr.DataArray, dimensions: Dimensions, coords: Any) -> list[Any]:
    """One vector, or None, for each smoothed dimension: the user's, else the array's own."""
    vectors = []
    for k, given in zip(dimensions.smoothed, dimensions.vectors(coords), strict=True):
        dim = array.dims[k]
        if isinstance(given, str):
            if given not in array.coords or array[given].dims != (dim,):
                raise InputError(
                    f"coords names {given!r}. Give a coordinate that lies along {dim!r}."
                )
            given = array[given].values
        vectors.append(array[dim].values if given is None and dim in array.coords else given)
    return vectors


def _pose(array: xr.DataArray, dim: AxisSpec, options: Options) -> tuple[Problem, Labels]:
    array = decoded(array)
    if dim is None:
        dim = [name for name in default_dims(array) if name not in as_tuple(options.per)]
    dimensions = Dimensions.parse(array.shape, array.dims, dim, options.per)
    options = replace(
        options,
        dims=array.dims,
        coords=coordinates_of(array, dimensions, options.coords),
        mask=aligned(options.mask, array, "mask"),
        weights=aligned(options.weights, array, "weights"),
    )
    return pose(array.data, dim, options), Labels.of(array)


def _pose_kernel(
    array: xr.DataArray, dim: AxisSpec, options: KernelOptions
) -> tuple[KernelProblem, Labels]:
    array = decoded(array)
    dim = default_dims(array) if dim is None else dim
    coords = coordinates_of(array, Dimensions.parse(array.shape, array.dims, dim), options.coords)
    options = replace(options, dims=array.dims, coords=coords)
    return pose_kernel(array.data, dim, options), Labels.of(array)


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
        option: dict(zip(dims, every.per_axis(getattr(options, option), option), strict=True))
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
    return parts
