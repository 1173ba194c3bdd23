"""A small noisy volume, its smooth by the dense formula, and ways to stop a job part-way."""

import functools
import itertools
import multiprocessing
import os
import signal
import sys

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.interpolate import BSpline

from sandwich_dask.jobs.api import smooth_store

SMALL_TASKS = {"sandwich.task-cells": 1}
SHAPE, CHUNKS, CHUNK_COUNT = (14, 20, 12), (8, 8, 8), 12
FIXED = {"knots": 5, "lam": 2.0}


def volume(seed=0):
    z, y, x = np.meshgrid(*(np.linspace(0, 1, n) for n in SHAPE), indexing="ij")
    noise = np.random.default_rng(seed).normal(0, 0.3, SHAPE)
    return np.sin(3 * z) * np.cos(4 * y) + x**2 + noise


def make_source(path, values=None, **layout):
    values = volume() if values is None else values
    zarr.create_array(path, data=values, **{"chunks": CHUNKS, "overwrite": True, **layout})
    return path


def make_dataset(path, zarr_format=3):
    dims = ("z", "y", "x")
    variables = {"a": (dims, volume()), "b": (dims[1:], volume(1)[0])}
    dataset = xr.Dataset(variables, {"y": np.arange(20.0) ** 1.2}, {"title": "Test"})
    chunked = dataset.chunk(dict(zip(dims, CHUNKS, strict=True)))
    chunked.to_zarr(path, zarr_format=zarr_format, consolidated=zarr_format == 2)
    return path


def dense_smooth(values, axes=None, knots=5, lam=2.0, coords=None):
    """``B (B'B + lam D'D)^-1 B'`` along each axis, with SciPy's B-splines."""
    for axis in range(values.ndim) if axes is None else axes:
        x = (coords or {}).get(axis, np.arange(float(values.shape[axis])))
        grid = x[0] + np.ptp(x) / knots * np.arange(-3, knots + 4)
        basis = BSpline.design_matrix(x, grid, 3, extrapolate=True).toarray()
        differences = np.diff(np.eye(knots + 3), 2, axis=0)
        gram = basis.T @ basis + lam * differences.T @ differences
        smoother = basis @ np.linalg.solve(gram, basis.T)
        values = np.moveaxis(np.tensordot(smoother, values, (1, axis)), 0, axis)
    return values


def read(path, name=""):
    return zarr.open_array(path, path=name, mode="r")[:]


def assert_smoothed(path, values=None, **options):
    expected = dense_smooth(volume() if values is None else values, **options)
    np.testing.assert_allclose(read(path), expected, atol=1e-9)


def files(folder):
    """The content of every file under ``folder``, by relative path."""
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def at(label, done, action):
    """A ``progress`` that calls ``action`` once, when the step has finished that many tasks."""
    pending = [action]

    def progress(step, count, total):
        if step.startswith(label) and count >= done and pending:
            pending.pop()()

    return progress


def interrupt(source, target, done=8, label="write", **options):
    """Stop a job as Ctrl-C would, with no task left running."""
    stop = at(label, done, functools.partial(signal.raise_signal, signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with dask.config.set(scheduler="sync"), pytest.raises(KeyboardInterrupt):
            smooth_store(source, target, progress=stop, **options)
    finally:
        signal.signal(signal.SIGINT, handler)


def run_until_killed(step, source, target, **options):
    """Run a job in a new process that gets SIGKILL at its ``step``-th step. Return the steps taken.

    A step is a finished task, a change to the file system, or a request to a server.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["sandwich_dask.jobs.api", "xarray", "pytest", "filelock"])
    taken = context.RawValue("i", 0)
    process = context.Process(target=_doomed, args=(step, taken, source, target, options))
    process.start()
    process.join()
    assert process.exitcode == (0 if step is None or taken.value < step else -signal.SIGKILL)
    return taken.value


def _doomed(last, taken, source, target, options):
    from sandwich_dask.storage.cloud.remote import Remote

    steps = itertools.count(1)

    def step(*_):
        number = next(steps)
        taken.value = max(taken.value, number)
        if number == last:
            os.kill(os.getpid(), signal.SIGKILL)

    def on_event(event, arguments):
        if event in ("os.rename", "os.remove", "os.rmdir"):
            step()

    def request(self, *arguments, request=Remote.request):
        step()
        return request(self, *arguments)

    Remote.request = request
    sys.addaudithook(on_event)
    with dask.config.set(SMALL_TASKS):
        smooth_store(source, target, progress=step, **options)
