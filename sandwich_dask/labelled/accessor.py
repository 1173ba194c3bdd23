"""``.sandwich`` on a DataArray, a Dataset or a DataTree."""

import itertools
import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from sandwich_dask.engine.runtime.execution import Progress
from sandwich_dask.errors import InputError, warn
from sandwich_dask.labelled.axes import coordinate_kind, full_turn, unwrapped
from sandwich_dask.labelled.decoding import decoded
from sandwich_dask.labelled.fit import LabelledFit, LabelledKernelFit
from sandwich_dask.labelled.labels import Labels, aligned, attrs_of, portable
from sandwich_dask.labelled.selection import Catalogue, no_axis, plain_values
from sandwich_dask.maths.noise.record import KINDS
from sandwich_dask.models.grid.noise import noises_of
from sandwich_dask.models.grid.posed import Posed, showing
from sandwich_dask.models.grid.result.finish import Range
from sandwich_dask.models.inputs.arguments import AxisSpec, Dimensions, PerAxis, as_tuple, one_of
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.models.inputs.widths import measured
from sandwich_dask.models.kernel.api import fit_parts, smoothed
from sandwich_dask.models.kernel.problem import KernelOptions, KernelProblem, pose_kernel
from sandwich_dask.options.table import Is, keys
from sandwich_dask.storage.inputs import guarded

_PER_AXIS = tuple(key for key in keys(Is.FIT | Is.BY_AXIS) if key != "coords")
_KERNEL_PER_AXIS = ("kernel", "degree", "bandwidth", "method")

_Options = TypeVar("_Options", Options, KernelOptions)
_Posed = TypeVar("_Posed")


class SandwichAccessor:
    """Smoothing by the names of dimensions. Start with ``smooth``."""

    def __init__(self, obj: xr.DataArray | xr.Dataset | xr.DataTree) -> None:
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
        missing: float | Sequence[float] | None = None,
        mask: Any = None,
        outside: str | float | None = None,
        weights: Any = None,
        robust: bool = False,
        fill: bool = False,
        per: AxisSpec = None,
        clip: Range | None = None,
        progress: bool | Progress | None = False,
    ) -> Any:
        """Fit the spline now, for its errors, its derivatives or its values on another grid.

        The options are those of ``smooth``. A DataArray gives a ``Fit``. A Dataset gives a dict of
        them by variable, and a DataTree one by path.
        """
        checked, fits = self._posed(_pose, dim, Options.among(locals()), _PER_AXIS), {}
        with showing(progress):
            for key, (posed, like) in checked.items():
                fits[key] = LabelledFit(**vars(posed.as_fit(posed.solve(kept=True))), _like=like)
        return self._each(fits)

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
        missing: float | Sequence[float] | None = None,
        mask: Any = None,
        outside: str | float | None = None,
        weights: Any = None,
        robust: bool = False,
        fill: bool = False,
        per: AxisSpec = None,
        clip: Range | None = None,
        progress: bool | Progress | None = False,
    ) -> Any:
        """Remove noise, by an amount that is chosen from the data unless you give ``fwhm``.

        >>> sst.sandwich.smooth()
        >>> sst.sandwich.smooth("time", fwhm="3mo")
        >>> rain.sandwich.smooth(["lat", "lon"], fwhm="200km", clip=(0, None))

        Parameters
        ----------
        dim
            The dimensions to smooth along. By default all but ``per`` and those that list
            categories, such as members, bands or stations.
        fwhm
            The smoother's full width at half maximum: a number in coordinate units, or text with
            a unit. Give one, or a dict by dimension; those left out are chosen from the data.
        method
            "sandwich" is a spline, "adaptive" keeps edges, and "gaussian" is the plain filter.
        missing, fill
            NaN is missing, and so is each value in ``missing``. Such cells pull on nothing and
            come back as they were, unless ``fill`` puts the surface there.
        mask, outside
            True for the cells to use; and what the others become: "nan", "zero" or "source".
        clip
            ``(low, high)`` to keep results in, with None for no limit. By default the valid range
            in the attributes.
        period
            Makes a dimension cyclic, as in ``{"lon": 360}``.
        per
            Dimensions, not smoothed, whose slices each get their own amount.
        robust, weights
            Keep outliers from pulling the surface; and a weight for each cell.
        progress
            True draws a bar.
        coords
            Replaces a dimension's coordinate by a vector, or by the name of another coordinate.
        noise, lam, edf, knots, degree, penalty_order, basis, criterion, inflation
            Finer control, as in ``sandwich_dask.fit``.

        Returns
        -------
        An object like this one, and lazy if this one is; the fit itself reads the data now. Each
        variable is smoothed along those of the dimensions that it has, and records how as JSON in
        its attribute "sandwich". Other variables, such as bounds, flags and text, pass through.
        """
        options = Options.among(locals())
        checked, arrays = self._posed(_pose, dim, options, _PER_AXIS), {}
        with showing(progress):
            for key, (posed, like) in checked.items():
                values, result = posed.smooth()
                arrays[key] = like.on(values)
                record = posed.record(result.summary(), options.recorded())
                arrays[key].attrs["sandwich"] = json.dumps(record)
        return self._replaced(arrays)

    def noise(
        self,
        dim: AxisSpec = None,
        *,
        missing: float | Sequence[float] | None = None,
        mask: Any = None,
        per: AxisSpec = None,
        kind: str = "auto",
    ) -> Any:
        """The ``Noise`` along ``dim``, as ``sandwich_dask.estimate_noise`` gives it.

        This reads some tiles now. A Dataset or a DataTree gives a dict of them by variable.
        """
        options = Options(missing=missing, mask=mask, per=per, noise=one_of(kind, "kind", KINDS))
        found = {}
        for key, (posed, like) in self._posed(_pose, dim, options, _PER_AXIS).items():
            dims = [like.dims[k] for k in posed.problem.grid.positions]
            found[key] = noises_of(posed.problem).named(dims)[()]
        return self._each(found)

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
        fits = {k: LabelledKernelFit(*fit_parts(p), _like=like) for k, (p, like) in posed.items()}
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
        return self._replaced({key: like.on(smoothed(p)) for key, (p, like) in posed.items()})

    def _posed(
        self,
        check: Callable[[xr.DataArray, AxisSpec, _Options], _Posed],
        dim: AxisSpec,
        options: _Options,
        per_axis: Sequence[str],
    ) -> dict[Any, _Posed]:
        """Every variable checked, before any is read, by group and name. A DataArray's are None."""
        if isinstance(self._obj, xr.DataArray):
            return {(None, None): check(self._obj, dim, options)}
        posed = {}
        for key, part in _by_variable(self._groups(), dim, options, per_axis).items():
            try:
                posed[key] = check(*part)
            except InputError as error:
                raise InputError(f"Variable {_path(*key)!r}: {error}") from None
        return posed

    def _groups(self) -> dict[str | None, xr.Dataset]:
        if isinstance(self._obj, xr.DataTree):
            return {path: node.to_dataset() for path, node in self._obj.subtree_with_keys}
        assert isinstance(self._obj, xr.Dataset)
        return {None: self._obj}

    def _each(self, results: Mapping[Any, Any]) -> Any:
        named = {_path(*key): result for key, result in results.items()}
        return named[None] if isinstance(self._obj, xr.DataArray) else named

    def _replaced(self, arrays: Mapping[Any, xr.DataArray]) -> Any:
        def assigned(dataset: xr.Dataset, group: str | None) -> xr.Dataset:
            own = {name: array.variable for (at, name), array in arrays.items() if at == group}
            return portable(dataset).assign(own)

        if isinstance(self._obj, xr.DataArray):
            return arrays[None, None]
        if isinstance(self._obj, xr.Dataset):
            return assigned(self._obj, None)
        # A branch's root keeps the coordinates that it inherits from above.
        groups = {
            path: assigned(node.to_dataset(inherit=node is self._obj), path)
            for path, node in self._obj.subtree_with_keys
        }
        return xr.DataTree.from_dict(groups, name=self._obj.name)


def _path(group: str | None, name: Any) -> Any:
    return name if group in (None, ".") else f"{group}/{name}"


def _coordinates(
    array: xr.DataArray, dimensions: Dimensions, coords: Any
) -> tuple[list[Any], Labels]:
    """For each smoothed dimension the user's vector, else the array's own or None; and labels."""
    vectors, substitutes = {dim: array[dim] for dim in array.dims if dim in array.coords}, {}
    for k, given in zip(dimensions.smoothed, dimensions.vectors(coords), strict=True):
        dim = array.dims[k]
        if isinstance(given, str):
            if given not in array.coords or array[given].dims != (dim,):
                raise InputError(
                    f"coords names {given!r}. Give a coordinate that lies along {dim!r}."
                )
            given = array[given]
        if given is not None:
            vectors[dim] = substitutes[dim] = given
    attrs = {dim: attrs_of(x) for dim, x in vectors.items()}
    found = measured(
        {dim: _positions(x) if isinstance(x, xr.DataArray) else x for dim, x in vectors.items()},
        *({dim: own.get(key) for dim, own in attrs.items()} for key in ("units", "calendar")),
    )
    return [found.get(array.dims[k]) for k in dimensions.smoothed], Labels.of(array, substitutes)


def _positions(coordinate: xr.DataArray) -> Any:
    values, attrs = plain_values(coordinate), attrs_of(coordinate)
    wraps = values.dtype.kind in "iuf" and coordinate_kind(coordinate.name, attrs) == "longitude"
    return unwrapped(values, full_turn(attrs)) if wraps and values.ndim == 1 else values


def _default_dims(array: xr.DataArray) -> list[Any]:
    carried = {dim: axis.carried for dim, axis in Catalogue.of(array).axes(None).items()}
    if carried and all(carried.values()):
        raise no_axis(carried, "dim")
    return [dim for dim, what in carried.items() if not what]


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


def _pose(array: xr.DataArray, dim: AxisSpec, options: Options) -> tuple[Posed, Labels]:
    array, valid, turn, quantify = decoded(guarded(array))
    if dim is None:
        dim = [name for name in _default_dims(array) if name not in as_tuple(options.per)]
    dimensions = Dimensions.parse(array.shape, array.dims, dim, options.per)
    coords, like = _coordinates(array, dimensions, options.coords)
    options = replace(
        options,
        dims=array.dims,
        coords=coords,
        lam=_lam(array, dimensions, options),
        mask=aligned(guarded(options.mask), array, "mask"),
        weights=aligned(guarded(options.weights), array, "weights"),
    )
    return Posed.of(array.data, dim, options, valid, turn), replace(like, quantify=quantify)


def _pose_kernel(
    array: xr.DataArray, dim: AxisSpec, options: KernelOptions
) -> tuple[KernelProblem, Labels]:
    array, _, turn, quantify = decoded(guarded(array))
    if turn:
        warn("The data are directions, which kernel smoothers take as plain numbers. Use smooth.")
    dim = _default_dims(array) if dim is None else dim
    dimensions = Dimensions.parse(array.shape, array.dims, dim)
    coords, like = _coordinates(array, dimensions, options.coords)
    like = replace(like, quantify=quantify)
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
    groups: Mapping[str | None, xr.Dataset],
    dim: AxisSpec,
    options: _Options,
    per_axis: Sequence[str],
) -> dict[Any, tuple[xr.DataArray, AxisSpec, _Options]]:
    """Each variable to smooth, with the dimensions and the options that apply to it."""
    per = as_tuple(options.per) if isinstance(options, Options) else ()
    asked, catalogues = dim, {group: Catalogue.of(dataset) for group, dataset in groups.items()}
    arrays = {
        (group, name): groups[group][name]
        for group, catalogue in catalogues.items()
        for name in catalogue.smoothable(as_tuple(dim))
    }
    defaults = {(at, name): catalogues[at].default_dims(name) for at, name in arrays if dim is None}
    if dim is None:
        dim = [
            d for d in dict.fromkeys(itertools.chain(*defaults.values())) if d not in per
        ] or None
    sizes = {d: n for dataset in groups.values() for d, n in dataset.sizes.items()}
    every = Dimensions.parse(list(sizes.values()), list(sizes), dim, per)
    dims = [every.name(k) for k in every.smoothed]
    given: dict[str, Mapping[Hashable, Any]] = {
        option: dict(zip(dims, _per_axis(every, getattr(options, option), option), strict=True))
        for option in per_axis
    }
    given["coords"] = dict(zip(dims, every.vectors(options.coords), strict=True))
    parts: dict[Any, tuple[xr.DataArray, AxisSpec, _Options]] = {}
    for key, array in arrays.items():
        if own := [d for d in dims if d in defaults.get(key, array.dims)]:
            chosen: dict[str, Any] = {
                option: {d: by_dim[d] for d in own} for option, by_dim in given.items()
            }
            if per:
                chosen["per"] = [d for d in per if d in array.dims]
            parts[key] = array, own, replace(options, **chosen)
    if not parts:
        why = " ".join(
            each.why_none(as_tuple(asked)) for each in catalogues.values() if each.arrays
        )
        raise InputError(
            f"No variable holds measurements along {tuple(dims)}. {why} To smooth one all the "
            "same, select it and give dim."
        )
    for option in keys(Is.BY_CELL):
        _require_one_layout(getattr(options, option, None), option, [arrays[key] for key in parts])
    return parts
