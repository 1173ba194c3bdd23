"""The options of a kernel smoother, checked once and before any data is read."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from sandwich_dask.engine.graph.chunked import as_dask, chunks_of
from sandwich_dask.engine.graph.windows import Chunks, layer_name
from sandwich_dask.errors import InputError
from sandwich_dask.maths.kernel.bandwidth import bandwidth_range
from sandwich_dask.maths.kernel.shapes import KERNELS
from sandwich_dask.maths.kernel.weights import (
    LOCAL_POLYNOMIAL,
    METHODS,
    Indices,
    LocalSmoother,
    Samples,
)
from sandwich_dask.maths.linalg.band import AnyArray, FloatArray
from sandwich_dask.models.inputs.arguments import (
    AxisSpec,
    Dimensions,
    as_array,
    one_of,
    output_dtype,
    whole_number,
)
from sandwich_dask.models.inputs.coordinates import Scale

PLUG_IN = "plug-in"
PIECEWISE = "piecewise-aicc"
CRITERIA = ("gcv", "aicc", "cv", PLUG_IN, PIECEWISE)
MOST_WEIGHTS = 2**25  # along one axis: its length times the most samples in one support
MOST_DEGREE = 7


@dataclass(frozen=True)
class KernelOptions:
    """The keyword arguments of ``kernel_fit``, as given."""

    dims: Sequence[Hashable] | None = None
    coords: Any = None
    kernel: Any = None
    degree: Any = None
    bandwidth: Any = None
    method: Any = None
    criterion: str = "gcv"

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "KernelOptions":
        """Pick the options out of a function's ``locals()``."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})


@dataclass(frozen=True, eq=False)
class Sorting:
    """How one axis's samples are put in ascending order, and back."""

    forward: slice | Indices
    backward: slice | Indices

    @classmethod
    def of(cls, x: FloatArray) -> "Sorting":
        for direction in (slice(None), slice(None, None, -1)):
            if np.all(np.diff(x[direction]) >= 0):
                return cls(direction, direction)
        order = np.argsort(x, kind="stable")
        return cls(order, np.argsort(order))


@dataclass(frozen=True, eq=False)
class KernelProblem:
    """The mappings have the smoothed axes' positions as keys, in the order that the user gave."""

    array: Any  # NumPy, dask, or a stored array
    dimensions: Dimensions
    scales: Mapping[int, Scale]
    sortings: Mapping[int, Sorting]
    smoothers: Mapping[int, LocalSmoother]
    free: tuple[int, ...]  # the axes whose bandwidth is to be chosen
    criterion: str

    @property
    def chunks(self) -> Chunks | None:
        return chunks_of(self.array)

    @property
    def dtype(self) -> np.dtype[Any]:
        return output_dtype(self.array.dtype)

    def sorted_data(self) -> Any:
        """The array as floats, in ascending order. Each chunk is refused if read with holes."""
        convert = functools.partial(_complete, self.dtype)
        if (chunks := self.chunks) is None:
            data: Any = convert(self.array)
        else:
            meta = np.empty((0,) * len(chunks), self.dtype)
            data = as_dask(self.array, chunks).map_blocks(
                convert, name=layer_name("check"), meta=meta
            )
        return _reordered(data, {k: sorting.forward for k, sorting in self.sortings.items()})

    def unsorted(self, values: Any) -> Any:
        """A result of ``sorted_data``, back in the input's order and chunks."""
        values = _reordered(values, {k: sorting.backward for k, sorting in self.sortings.items()})
        return values if (chunks := self.chunks) is None else as_dask(values, chunks)


def pose_kernel(array: Any, axis: AxisSpec, options: KernelOptions) -> KernelProblem:
    """Check everything that can be checked without the data."""
    array = as_array(array)
    dimensions = Dimensions.parse(array.shape, options.dims, axis)
    criterion = one_of(options.criterion, "criterion", CRITERIA)
    defaults = {
        "kernel": "epanechnikov",
        "method": LOCAL_POLYNOMIAL,
        "degree": None,
        "bandwidth": None,
    }
    given = [dimensions.per_axis(getattr(options, o), o, value) for o, value in defaults.items()]
    axes = zip(dimensions.smoothed, *dimensions.coordinates(options.coords), *given, strict=True)
    scales, sortings, smoothers, free = {}, {}, {}, []
    for k, scale, x, kernel, method, degree, bandwidth in axes:
        label, sorting = dimensions.label(k), Sorting.of(x)
        smoother = _smoother(x[sorting.forward], kernel, method, degree, label)
        if bandwidth is None:
            free.append(k)
            check_size(smoother.at(bandwidth_range(smoother)[0]), label)
        else:
            smoother = smoother.at(_bandwidth(bandwidth, scale, sorting, len(x), label))
            _check_supports(smoother, sorting, scale, label)
            check_size(smoother, label)
        scales[k], sortings[k], smoothers[k] = scale, sorting, smoother
    problem = KernelProblem(array, dimensions, scales, sortings, smoothers, tuple(free), criterion)
    _check_criterion(problem)
    return problem


def check_size(smoother: LocalSmoother, label: str) -> None:
    n, width = len(smoother.samples), smoother.width()
    if n * width > MOST_WEIGHTS:
        raise InputError(
            f"Along {label}, {n:,} samples with up to {width:,} in a support need {n * width:,} "
            f"weights, and the limit is {MOST_WEIGHTS:,}. Give a smaller bandwidth, average "
            "close or tied samples first, or use smooth, whose cost does not grow with the width."
        )


def _smoother(x: FloatArray, kernel: Any, method: Any, degree: Any, label: str) -> LocalSmoother:
    kernel = one_of(kernel, f"kernel for {label}", tuple(KERNELS))
    method = one_of(method, f"method for {label}", METHODS)
    if method == LOCAL_POLYNOMIAL:
        degree = whole_number(
            1 if degree is None else degree, f"degree for {label}", 0, MOST_DEGREE
        )
    elif degree is not None and whole_number(degree, f"degree for {label}", 0):
        raise InputError(
            f"degree for {label} is {degree}, but method {method!r} fits no polynomial. "
            f"Leave out degree, or use {LOCAL_POLYNOMIAL!r}."
        )
    smoother = LocalSmoother(Samples.of(x), KERNELS[kernel], method, degree or 0)
    if (count := len(smoother.samples.distinct)) < smoother.fewest:
        raise InputError(
            f"There {'is 1' if count == 1 else f'are {count}'} distinct coordinate"
            f"{'s' * (count > 1)} along {label}, and {_described(smoother)} needs "
            f"{smoother.fewest}. Leave it unsmoothed, or fit a polynomial of lower degree."
        )
    return smoother


def _bandwidth(
    value: Any, scale: Scale, sorting: Sorting, n: int, label: str
) -> float | FloatArray:
    option = f"bandwidth for {label}"
    if isinstance(value, str) and value in CRITERIA:
        raise InputError(f"{option} is {value!r}. Leave it out, and give criterion={value!r}.")
    if not isinstance(value, list | tuple) and not np.ndim(value):
        return scale.length(value, option)
    if len(value) != n:
        raise InputError(f"{option} has {len(value)} values. Give one, or one for each of {n}.")
    entries = value if isinstance(value, list | tuple) else np.asanyarray(value)
    return np.array([scale.length(entry, option) for entry in entries])[sorting.forward]


def _check_supports(smoother: LocalSmoother, sorting: Sorting, scale: Scale, label: str) -> None:
    samples, (start, stop) = smoother.samples, smoother.supports()
    held = (samples.rank[stop - 1] - samples.rank[start] + 1)[sorting.backward]
    if held.min() < smoother.fewest:
        enough = samples.radius_holding(smoother.fewest) / smoother.kernel.reach
        raise InputError(
            f"The support at position {held.argmin()} of {label} holds too few points: "
            f"{_described(smoother)} needs {smoother.fewest} distinct coordinates, and it has "
            f"{held.min()}. Give a bandwidth above {enough:.6g}{' seconds' * scale.is_time}, or "
            "fit a polynomial of lower degree."
        )


def _check_criterion(problem: KernelProblem) -> None:
    if problem.criterion == PIECEWISE:
        if len(shape := problem.dimensions.shape) > 1:
            raise InputError(
                f"criterion {PIECEWISE!r} is for one-dimensional data, but the array has shape "
                f"{shape}. Select one curve, or use 'aicc'."
            )
        if not problem.free:
            raise InputError(f"criterion {PIECEWISE!r} chooses the bandwidth. Leave one out.")
    for k in problem.free if problem.criterion == PLUG_IN else ():
        smoother, label = problem.smoothers[k], problem.dimensions.label(k)
        if smoother.degree > 1:
            raise InputError(
                f"criterion {PLUG_IN!r} is for degree 0 or 1, but degree for {label} is "
                f"{smoother.degree}. Use 'gcv', 'aicc' or 'cv'."
            )
        if len(smoother.samples.distinct) < 8:
            raise InputError(
                f"criterion {PLUG_IN!r} needs 8 distinct coordinates to estimate curvature, and "
                f"{label} has {len(smoother.samples.distinct)}. Give its bandwidth, or use 'gcv'."
            )


def _described(smoother: LocalSmoother) -> str:
    local = smoother.method == LOCAL_POLYNOMIAL
    return f"degree {smoother.degree}" if local else f"method {smoother.method!r}"


def _complete(dtype: np.dtype[Any], chunk: AnyArray) -> AnyArray:
    values = np.asarray(chunk, dtype)
    if np.ma.is_masked(chunk) or not np.isfinite(values).all():
        raise InputError(
            "The array has NaN, infinite or masked cells, which a kernel smoother would spread. "
            "Drop or fill them first, or use smooth, which fits around missing cells."
        )
    return values


def _reordered(values: Any, orders: Mapping[int, slice | Indices]) -> Any:
    for k, order in orders.items():
        values = values[(slice(None),) * k + (order,)]
    return values
