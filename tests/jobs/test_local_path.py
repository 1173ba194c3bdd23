"""Jobs whose data is too detailed for a small core."""

import dask
import numpy as np
import pytest
import zarr
from distributed import Client
from scipy.ndimage import gaussian_filter

import sandwich_dask as sd
from sandwich_dask.cli.main import main
from tests import dense
from tests.jobs.test_cluster import cluster, killer
from tests.jobs.volumes import files, interrupt, make_source, read

__all__ = ["cluster"]
SHAPE = (2100, 40)


@pytest.fixture
def values():
    rng = np.random.default_rng(0)
    return 10 * gaussian_filter(rng.normal(size=SHAPE), 1.5) + rng.normal(0, 0.3, SHAPE)


@pytest.fixture
def source(tmp_path, values):
    return make_source(tmp_path / "in.zarr", values, chunks=(300, 20))


def test_all_outputs_and_a_report_that_names_the_path(source, target, values, tmp_path):
    extras = {"save_fit": tmp_path / "fit.zarr", "plot": tmp_path / "fit.png"}
    report = sd.smooth_store(source, target, standard_error=True, derivative=(0, 1), **extras)
    summary = report.fits[""]
    assert (summary["path"], *summary["knots"].values()) == ("local", 2099, 39)
    assert values.nbytes < report.bytes_read <= 2.5 * values.nbytes

    first, second = summary["lam"].values()
    smoothers = {0: dense.smoother(np.arange(200), 199, first)}
    smoothers[1] = dense.smoother(np.arange(40), 39, second)
    expected = dense.smooth(values[200:400], smoothers)
    np.testing.assert_allclose(read(target)[250:350], expected[50:150], atol=1e-5)
    fit = sd.load_fit(extras["save_fit"])
    for name, own in {
        "standard_error": fit.standard_error(),
        "derivative": fit.derivative((0, 1)),
    }.items():
        np.testing.assert_allclose(read(target.with_name(f"out_{name}.zarr")), own, atol=1e-5)


def test_it_resumes_from_a_workspace_that_holds_no_coefficients(source, target, tmp_path):
    sd.smooth_store(source, tmp_path / "calm.zarr")
    interrupt(source, target, done=55)
    kept = [path for path in target.parent.glob(".*/job/fits/**/*") if path.is_file()]
    assert 0 < sum(path.stat().st_size for path in kept) < 20_000
    report = sd.smooth_store(source, target)
    assert report.fits_resumed == 1
    assert min(report.chunks_resumed, report.chunks_written) > 0
    assert files(target) == files(tmp_path / "calm.zarr")


def test_a_lost_worker_changes_nothing(cluster, source, target, tmp_path):
    sd.smooth_store(source, tmp_path / "calm.zarr")
    cluster.add_worker()
    with Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(2)
        client.register_plugin(killer("write", tmp_path / "flag"), name="killer")
        sd.smooth_store(source, target, scheduler=cluster.address)
        client.unregister_worker_plugin("killer")
    assert (tmp_path / "flag").exists()
    np.testing.assert_allclose(read(target), read(tmp_path / "calm.zarr"), atol=1e-9)


def test_a_dry_run_gives_both_paths(tmp_path, capsys):
    zarr.create_array(tmp_path / "in", shape=(1024,) * 3, chunks=(128,) * 3, dtype="f4")
    with dask.config.set({"sandwich.task-cells": 2**20}):
        assert main(["smooth", str(tmp_path / "in"), str(tmp_path / "out.zarr"), "--dry-run"]) == 0
    printed = capsys.readouterr().out
    assert "256 x 256 x 256" in printed
    assert "the local path" in printed
