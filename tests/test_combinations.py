"""Every pair of features, through a job: it gives the in-memory result, or is refused by name."""

import itertools

import dask
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

import sandwich_dask as sd
from tests import dense

RNG = np.random.default_rng(0)
DATA = np.stack([dense.noisy((12, 14), sd, seed) for seed, sd in enumerate((0.3, 0.5))])
DIMS = ("run", "y", "x")
FEATURES = {
    "mask": {"mask": RNG.random((12, 14)) > 0.2},
    "weights": {"weights": RNG.uniform(0.5, 2, DATA.shape)},
    "robust": {"robust": True},
    "per": {"per": "run"},
    "period": {"period": {"x": 14}},
    "fwhm": {"fwhm": {"x": 3}},
    "smoothing-spline": {"basis": "smoothing-spline"},
    "cv": {"criterion": "cv"},
    "standard_error": {},
    "derivative": {},
    "chunked core": {},
    "resume": {},
}
REFUSED = set(itertools.product(["mask", "weights", "robust"], ["cv", "standard_error"]))


def interrupt(label, done, total):
    if label.startswith("write") and done > total // 2:
        raise KeyboardInterrupt


@pytest.mark.parametrize("pair", list(itertools.combinations(FEATURES, 2)), ids="+".join)
def test_pair(pair, tmp_path):
    source, target = tmp_path / "in.zarr", tmp_path / "out.zarr"
    zarr.create_array(source, data=DATA, chunks=(2, 6, 14), dimension_names=DIMS)
    options = FEATURES[pair[0]] | FEATURES[pair[1]]
    extras = {"standard_error": True, "derivative": {"x": 1}}
    job = options | {"dim": ("y", "x")} | {name: extras[name] for name in pair if name in extras}
    if pair in REFUSED:
        for chunk in (source / "c").rglob("0"):
            if chunk.is_file():
                chunk.write_bytes(b"not to be read")
        with pytest.raises(sd.InputError, match=f"(?=.*{pair[0]})(?=.*{pair[1]})"):
            sd.smooth_store(source, target, **job)
        return

    settings = {"sandwich.task-cells": 1, "scheduler": "sync"}
    if "chunked core" in pair:
        settings |= {
            "sandwich.block-cells": 120,
            "sandwich.gather-cells": 0,
            "sandwich.memory-cells": 0,
        }
    with dask.config.set(settings):
        if "resume" in pair:
            with pytest.raises(KeyboardInterrupt):
                sd.smooth_store(source, target, **job, progress=interrupt)
        report = sd.smooth_store(source, target, **job)
    assert report.fits_resumed == ("resume" in pair)

    fit = sd.fit(DATA, ("y", "x"), dims=DIMS, **options)
    assert_allclose(zarr.open_array(target)[:], fit.fitted(), atol=3e-3)
    assert np.nanstd(fit.fitted() - dense.noisy((12, 14), 0)) < 0.35
    if "standard_error" in pair:
        written = zarr.open_array(tmp_path / "out_standard_error.zarr")[:]
        assert_allclose(written, fit.standard_error(), rtol=0.01)
    if "derivative" in pair:
        written = zarr.open_array(tmp_path / "out_derivative.zarr")[:]
        assert_allclose(written, fit.derivative({"x": 1}), atol=3e-3)
