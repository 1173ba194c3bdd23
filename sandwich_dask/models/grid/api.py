"""The sandwich smoother on a grid."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, cast

from sandwich_dask.engine.passes.plan import Plan
from sandwich_dask.engine.runtime.execution import Progress
from sandwich_dask.errors import InputError
from sandwich_dask.maths.noise.record import KINDS
from sandwich_dask.models.grid.noise import noises_of
from sandwich_dask.models.grid.posed import Posed, showing
from sandwich_dask.models.grid.result.finish import Range
from sandwich_dask.models.grid.result.fit import Fit
from sandwich_dask.models.inputs import scans
from sandwich_dask.models.inputs.arguments import AxisSpec, PerAxis, one_of
from sandwich_dask.models.inputs.options import Options


def fit(
    array: Any,
    axis: AxisSpec = None,
    *,
    dims: Sequence[Hashable] | None = None,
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
) -> Fit:
    """Fit a penalised spline along each axis. This reads the data now.

    Along each axis the smoother is ``S = B (B'B + lam D'D)^-1 B'``, with B-splines ``B`` and
    differences ``D``, as in R's ``refund::fbps``. The options from ``coords`` to ``fwhm`` take
    one value, a sequence over the smoothed axes, or a mapping by name or position. None, for
    one axis or for all, is the default.

    Parameters
    ----------
    array
        Real numbers in a NumPy, dask or Zarr array, a DataArray or a nibabel image. Cells that
        are masked or not finite are missing.
    axis
        The axes to smooth; by default all but ``per``. The others are carried along. An
        image has the axes "x", "y", "z" (in millimetres, and the default) and "t".
    dims
        A name for every axis, for use in ``axis``, ``per`` and mappings.
    coords
        Strictly monotonic numbers or times; by default 0, 1, 2 and so on. The unit of times
        is the second.
    knots
        Equal segments, at most one for each step between samples. By default as many as the
        data's detail, ``fwhm`` or ``edf`` needs.
    degree, penalty_order
        Of the splines (0 to 7), and of the differences (1 to 4).
    basis
        ``"p-spline"``, or ``"smoothing-spline"``: cubic, with a knot at each sample and the
        integral of the squared second derivative as its penalty.
    period
        Makes the axis cyclic. In coordinate units.
    lam, edf, fwhm
        At most one for each axis: the penalty's weight, the trace of ``S``, or the full width
        at half maximum of the response to a spike, in coordinate units or as in ``"6mm"`` or
        ``"30y"``. With none, ``lam`` is chosen from the data.
    criterion
        ``"gcv"``, ``"aicc"``, or exact leave-one-out ``"cv"``, which reads the data again at
        each step of its search.
    inflation
        Multiplies edf in GCV. Above 1 it smooths more.
    noise
        ``"auto"`` takes the noise to be correlated if the data clearly says so. ``"white"`` and
        ``"correlated"`` settle that, and so does a ``Noise`` from another array.
    missing
        A value, or several, that mark missing cells. Those cells come back as they were.
    mask, weights
        The cells to use (True), and their weights. Both broadcast against ``array``.
    outside
        What the result holds outside ``mask``: ``"nan"``, ``"zero"``, ``"source"`` or a number.
    robust
        Reweight with the bisquare, so that outliers do not pull the surface.
    fill
        Give the surface at missing cells, and not NaN.
    per
        Axes, not smoothed, along which each slice gets its own ``lam``.
    clip
        ``(low, high)``, the range that results keep to. Either may be None.
    progress
        True draws a bar. A function is called with ``(label, done, total)``.
    """
    options = Options.among(locals())
    if _is_labelled(array, options):
        return cast(Fit, array.sandwich.fit(axis, **options.changed()))
    posed = _posed(array, axis, options)
    with showing(progress):
        result = posed.as_fit(posed.solve(kept=True))
    return replace(result, _data=array) if scans.is_scan(array) else result


def smooth(
    array: Any,
    axis: AxisSpec = None,
    *,
    method: str = "sandwich",
    dims: Sequence[Hashable] | None = None,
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

    NumPy gives NumPy, and dask or Zarr a lazy dask array, which may read the input again. The
    choice reads the data now. A DataArray gives a DataArray, and a nibabel image an image. The
    result is float64 for float64 and 32- or 64-bit integer input, and float32 for the rest.

    ``method`` is ``"sandwich"``, the spline of ``fit``; ``"adaptive"``, which keeps edges; or
    ``"gaussian"``. The other options are those of ``fit``.
    """
    options = Options.among(locals())
    if _is_labelled(array, options):
        return array.sandwich.smooth(axis, **options.changed())
    posed = _posed(array, axis, options)
    with showing(progress):
        values, _ = posed.smooth()
    return scans.wrap(array, values) if scans.is_scan(array) else values


def estimate_noise(
    array: Any,
    axis: AxisSpec = None,
    *,
    dims: Sequence[Hashable] | None = None,
    missing: float | Sequence[float] | None = None,
    mask: Any = None,
    per: AxisSpec = None,
    kind: str = "auto",
) -> Any:
    """The ``Noise`` along ``axis``, as ``fit`` would find it. This reads some tiles now.

    ``kind`` is ``"auto"``, or ``"white"`` or ``"correlated"`` if you know which. The other
    arguments are those of ``fit``. With ``per``, index the result for the noise of one slice.
    """
    options = Options(
        dims=dims, missing=missing, mask=mask, per=per, noise=one_of(kind, "kind", KINDS)
    )
    if _is_labelled(array, options):
        return array.sandwich.noise(axis, missing=missing, mask=mask, per=per, kind=kind)
    return noises_of(_posed(array, axis, options).problem)[()]


def plan(array: Any, axis: AxisSpec = None, **options: Any) -> Plan:
    """Check the options of ``fit``, and say what it would cost. No data is read."""
    return _posed(array, axis, Options(**options)).plan()


def _posed(array: Any, axis: AxisSpec, options: Options) -> Posed:
    if scans.is_scan(array):
        array, axis, options = scans.unwrap(array, axis, options)
    return Posed.of(array, axis, options)


def _is_labelled(array: Any, options: Options) -> bool:
    """Whether it is for the accessor. Its bare values would silently lose their spacing."""
    if hasattr(type(array), "data_vars"):
        raise InputError(
            f"The array is a {type(array).__name__}. Use its .sandwich.smooth(), or a variable."
        )
    labelled = hasattr(array, "dims") and hasattr(array, "sandwich")
    if labelled and options.dims is not None:
        raise InputError(
            "dims names a bare array's axes, and a DataArray has its own. Leave it out."
        )
    return labelled
