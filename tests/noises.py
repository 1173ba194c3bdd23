"""Noise of the kinds that scans have, and real images to lay it on."""

import functools
from importlib.resources import files

import nibabel
import numpy as np
from scipy import ndimage

KINDS = ("blurred", "resampled", "zero-filled", "autoregressive")


def noise(kind, shape, seed=0, axes=None):
    """Of sd 1, and correlated along ``axes``, by default all."""
    values = np.random.default_rng(seed).normal(size=shape)
    for k in range(len(shape)) if axes is None else axes:
        line = np.moveaxis(values, k, 0)
        if kind == "blurred":
            line[...] = ndimage.gaussian_filter1d(line, 0.7, 0, mode="wrap")
        elif kind == "resampled":
            line[...] = 0.6 * line + 0.4 * np.roll(line, 1, 0)
        elif kind == "zero-filled":
            line[...] = np.fft.irfft(np.fft.rfft(line, axis=0)[: len(line) * 3 // 10], len(line), 0)
        elif kind == "autoregressive":
            for i in range(1, len(line)):
                line[i] = 0.6 * line[i - 1] + 0.8 * line[i]
    return values / values.std()


def lag_one(values):
    """The sample correlation of neighbours along each axis."""
    lines = (np.moveaxis(values, k, 0) for k in range(values.ndim))
    return [float(np.mean(line[1:] * line[:-1]) / values.var()) for line in lines]


def waves(shape):
    """A smooth field between -1 and 1."""
    periods = (300,) if len(shape) == 1 else (40, 30, 50, 25)
    lines = [np.sin(2 * np.pi * np.arange(n) / p + 1) for n, p in zip(shape, periods, strict=False)]
    return functools.reduce(np.multiply.outer, lines)


@functools.cache
def template():
    """MNI152 at 1 mm, from 0 to 1: almost free of noise, and 0 outside the brain."""
    path = files("nilearn") / "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
    return np.asarray(nibabel.load(path).dataobj.get_unscaled()) / np.float32(255)


def brain():
    """A part of the template that is nearly all tissue."""
    return template()[40:104, 70:134, 70:118].astype(float)


@functools.cache
def scans():
    """Two volumes of one head, (x, y, z, t), with 0 outside it."""
    return nibabel.load(files("nibabel") / "tests/data/example4d.nii.gz").get_fdata()
