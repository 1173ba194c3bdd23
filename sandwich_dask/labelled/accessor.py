"""``.sandwich`` on a DataArray, a Dataset or a DataTree."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import xarray as xr

from sandwich_dask.engine.runtime.execution import Progress
from sandwich_dask.errors import InputError
from sandwich_dask.labelled.fit import LabelledFit, LabelledKernelFit
from sandwich_dask.labelled.labels import portable
from sandwich_dask.labelled.posing import AnyOptions, by_variable, pose_kernel_of, pose_of
from sandwich_dask.maths.noise.record import KINDS
from sandwich_dask.models.grid.noise import noises_of
from sandwich_dask.models.grid.posed import showing
from sandwich_dask.models.grid.result.finish import Range
from sandwich_dask.models.inputs.arguments import AxisSpec, PerAxis, one_of
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.models.kernel.api import fit_parts, smoothed
from sandwich_dask.models.kernel.problem import KernelOptions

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
        checked, fits = self._posed(pose_of, dim, Options.among(locals())), {}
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
        checked, arrays = self._posed(pose_of, dim, options), {}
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
        for key, (posed, like) in self._posed(pose_of, dim, options).items():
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
        posed = self._posed(pose_kernel_of, dim, KernelOptions.among(locals()))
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
        posed = self._posed(pose_kernel_of, dim, KernelOptions.among(locals()))
        return self._replaced({key: like.on(smoothed(p)) for key, (p, like) in posed.items()})

    def _posed(
        self,
        check: Callable[[xr.DataArray, AxisSpec, AnyOptions], _Posed],
        dim: AxisSpec,
        options: AnyOptions,
    ) -> dict[Any, _Posed]:
        """Every variable checked, before any is read, by group and name. A DataArray's are None."""
        if isinstance(self._obj, xr.DataArray):
            return {(None, None): check(self._obj, dim, options)}
        posed = {}
        for key, part in by_variable(self._groups(), dim, options).items():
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
