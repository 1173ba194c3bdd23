"""A nibabel image as an array with named axes and coordinates, and back."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.models.inputs.arguments import AxisSpec, Dimensions
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.models.inputs.widths import Measured
from sandwich_dask.options.units import unit

DIMS = "xyztuvw"
_STATISTICS, _LABELS = range(2, 25), (1002, 1003, 2002)  # NIfTI's intent codes
_AFNI = 4  # an extension's code
_AFNI_STATISTICS = rb'(?s)<AFNI_atr[^>]*"(BRICK_STAT\w*|FDRCURVE\w*|MDFCURVE\w*)".*?</AFNI_atr>'
_TOLERANCE = 0.01  # of one voxel: above float32's rounding of a header, below any real shift


def is_scan(value: Any) -> bool:
    return hasattr(value, "affine") and hasattr(value, "dataobj")


def label_refusal(header: Any, where: str) -> str:
    """Why a NIfTI scan cannot be smoothed, if it is an atlas."""
    tables = (re.search(rb"ATLAS_LABEL_T|VALUE_LABEL_DT", e.content) for e in header.extensions)
    if header["intent_code"] not in _LABELS and not any(tables):
        return ""
    return (
        f"{where} holds labels, by its intent code or its label table, and labels have no "
        "mean. Smooth a map of 0 and 1 for each region, or give this file as --mask."
    )


def drop_statistic(header: Any) -> None:
    """Remove from a NIfTI header the law of its values, which smoothed ones do not follow."""
    if header["intent_code"] in _STATISTICS:
        header.set_intent("none")
    if header["descrip"].item().startswith(b"SPM{"):
        header["descrip"] = b""
    header.extensions[:] = [
        type(kept)(_AFNI, re.sub(_AFNI_STATISTICS, b"", kept.content))
        if kept.code == _AFNI
        else kept
        for kept in header.extensions
    ]


def unwrap(image: Any, axis: AxisSpec, options: Options) -> tuple[Any, AxisSpec, Options]:
    """The voxels, read now, and arguments that smooth space in millimetres by default."""
    if hasattr(image.header, "extensions") and (why := label_refusal(image.header, "The image")):
        raise InputError(why)
    voxels = np.asanyarray(image.dataobj)
    if voxels.dtype == np.float64 and image.get_data_dtype().itemsize <= 2:
        voxels = voxels.astype(np.float32)  # nibabel scales even bytes in double precision
    dims = tuple(options.dims or DIMS[: voxels.ndim])
    every = Dimensions.parse(voxels.shape, dims, None)
    per: Any = (
        every.positions(options.per, "per") if options.per is not None else range(4, len(dims))
    )
    if axis is None:
        axis = [dim for k, dim in enumerate(dims[:3]) if k not in per]
    chosen = Dimensions.parse(voxels.shape, dims, axis)
    own = _coordinates(image)
    coords = [
        own.get(k) if given is None else given
        for k, given in zip(chosen.smoothed, chosen.vectors(options.coords), strict=True)
    ]
    mask, weights = (_on_grid(getattr(options, key), key, image) for key in ("mask", "weights"))
    per = options.per if options.per is not None else [k for k in per if k not in chosen.smoothed]
    return (
        voxels,
        axis,
        replace(options, dims=dims, coords=coords, per=per, mask=mask, weights=weights),
    )


def wrap(image: Any, values: Any) -> Any:
    """An image of the same class and place, which stores ``values`` as floats."""
    from nibabel.freesurfer.mghformat import MGHImage
    from nibabel.nifti1 import Nifti1Image

    if not hasattr(image.header, "set_data_dtype") or not image.rw:
        return Nifti1Image(values, image.affine)
    values = values.astype(np.float32) if isinstance(image, MGHImage) else values
    result = type(image)(values, image.affine, image.header)
    result.set_data_dtype(values.dtype)
    if hasattr(result.header, "extensions"):
        drop_statistic(result.header)
    return result


def _coordinates(image: Any) -> dict[int, Measured]:
    """By position. The affine has the last word on a voxel's size."""
    header, affine = image.header, _affine(image)
    try:
        space, time = map(unit, header.get_xyzt_units())
    except (AttributeError, KeyError):  # a format without units, or a code that NIfTI lacks
        space = time = None
    sizes = np.linalg.norm(affine[:3, :3], axis=0) * (space.size / 1e-3 if space else 1)
    steps = [(size, "mm") for size in sizes]
    if len(image.shape) > 3 and (step := float(header.get_zooms()[3])) > 0:
        steps.append((step * time.size, "s") if time else (step, ""))
    return {
        k: Measured(np.arange(n) * step, name)
        for k, (n, (step, name)) in enumerate(zip(image.shape, steps, strict=False))
    }


def _affine(image: Any) -> Any:
    return image.header.get_best_affine() if image.affine is None else image.affine


def _on_grid(other: Any, option: str, image: Any) -> Any:
    """A mask or weights as an array that broadcasts. One volume stands for every volume."""
    import nibabel
    from nibabel.orientations import io_orientation, ornt_transform

    if isinstance(other, str | os.PathLike):
        other = nibabel.load(other)
    if is_scan(other):
        affine = _affine(image)
        if other.affine is not None:
            other = other.as_reoriented(
                ornt_transform(*map(io_orientation, (other.affine, affine)))
            )
        corner = np.array([*(*image.shape, 1, 1)[:3], 1])
        shift = (np.abs(_affine(other) - affine) @ corner).max()
        step = np.linalg.norm(affine[:3, :3], axis=0).min()
        if other.shape[:3] != image.shape[:3] or shift > _TOLERANCE * step:
            raise InputError(
                f"{option} is on another grid than the image: their shapes are {other.shape} and "
                f"{image.shape}, and their affines differ by up to {shift:.3g} mm. Resample it, as "
                "with nibabel.processing.resample_from_to."
            )
        other = np.nan_to_num(np.asanyarray(other.dataobj), posinf=np.inf)
        other = other != 0 if option == "mask" else other
    if getattr(other, "shape", None) == image.shape[:3]:
        return other[(..., *[None] * (len(image.shape) - 3))]
    return other
