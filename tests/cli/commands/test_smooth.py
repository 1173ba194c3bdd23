import json
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
import xarray as xr
import zarr
from nibabel.testing import data_path
from scipy.interpolate import make_smoothing_spline

import sandwich_dask as sd
from sandwich_dask.errors import TransientError

STAMP = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ"


def read(path):
    return zarr.open_array(path, mode="r")[...]


def test_a_job_logs_timestamped_lines_and_ends_with_a_summary(sandwich, volume):
    status, out, err = sandwich("smooth", "in.zarr", "out.zarr", "--report", "report.json")

    fit = sd.fit(volume)
    assert status == 0
    np.testing.assert_allclose(read("out.zarr"), fit.fitted(), atol=1e-6)
    assert json.loads(Path("report.json").read_text())["status"] == "written"
    assert all(re.fullmatch(rf"{STAMP} .*: \d+/\d+", line) for line in err.splitlines())
    assert len(re.findall(r": (\d+)/\1$", err, re.MULTILINE)) >= 2
    assert all(word in out for word in ("lam", "knots", "edf", f"{fit.sigma:.4g}"))
    assert re.search(r"Wrote .*out\.zarr in [\d.]+ s", out)

    status, out, _ = sandwich("smooth", "in.zarr", "out.zarr")
    assert (status, "Nothing was changed" in out) == (0, True)


def test_flags_reach_the_fit(sandwich, volume):
    flags = ["--dim", "x", "--basis", "smoothing-spline", "--lam", "x=3", "--quiet"]
    assert sandwich("smooth", "in.zarr", "out.zarr", *flags) == (0, "", "")

    x = np.arange(24.0)
    expected = make_smoothing_spline(x, volume[5, 7], lam=3)(x)
    np.testing.assert_allclose(read("out.zarr")[5, 7], expected, atol=1e-7)


def test_a_width_in_time_is_the_width_of_a_spikes_response(sandwich, tmp_path):
    hours = np.datetime64("2026-01-01", "ns") + np.arange(241) * np.timedelta64(1, "h")
    spike = xr.Dataset({"rain": ("time", np.eye(241)[120])}, {"time": hours})
    spike.to_zarr(tmp_path / "in.zarr", consolidated=False)

    assert sandwich("smooth", tmp_path / "in.zarr", tmp_path / "out.zarr", "--fwhm", "1d")[0] == 0
    response = read(tmp_path / "out.zarr" / "rain")
    assert abs((response > response.max() / 2).sum() - 24) <= 1


def test_a_real_scan_goes_through_zarr(sandwich, tmp_path):
    scan = np.asarray(nibabel.load(Path(data_path) / "example4d.nii.gz").dataobj)
    source, target = tmp_path / "my scan é.zarr", tmp_path / "smooth.zarr"
    zarr.create_array(source, data=scan, chunks=(64, 48, 12, 1), dimension_names=tuple("xyzt"))

    assert sandwich("smooth", source, target, "--dim", "x,y,z", "--fwhm", "3")[0] == 0
    smoothed = read(target)
    assert (smoothed.shape, smoothed.dtype) == (scan.shape, np.float32)
    assert zarr.open_array(target).chunks == (64, 48, 12, 1)
    assert smoothed.mean(dtype=float) == pytest.approx(scan.mean(), rel=1e-5)
    assert np.diff(smoothed, axis=0).std() < 0.7 * np.diff(scan, axis=0).std()


def test_other_outputs_and_clipped_cells_are_told(sandwich, volume):
    flags = ["--dtype", "uint8", "--lam", "1", "--save-fit", "fit.zarr", "--plot", "fit.png"]
    status, out, _ = sandwich("smooth", "in.zarr", "out.zarr", *flags)

    clipped = (np.rint(sd.smooth(volume, lam=1)) < 0).sum()
    assert status == 0
    assert f"{clipped:,} cells were clipped" in out
    assert "fit.zarr" in out
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_dry_run_prints_the_plan_and_writes_nothing(sandwich, volume, tmp_path):
    status, out, _ = sandwich(
        "smooth", "in.zarr", "out.zarr", "--knots", "4,5,6", "--dry-run", "-q"
    )

    assert status == 0
    assert all(text in out for text in ("12 x 20 x 24", "z=4, y=5, x=6", "7 x 8 x 9", "memory"))
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]


def test_a_warning_is_one_plain_line(sandwich, volume):
    status, _, err = sandwich("smooth", "in.zarr", "out.zarr", "--knots", "1", "--quiet")
    assert status == 0
    assert re.fullmatch(rf"({STAMP} warning: [^\n]*knots[^\n]*\n)+", err)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("absent.zarr out.zarr", "absent.zarr"),
        ("in.zarr in.zarr --overwrite", "source"),
        ("in.zarr in.zarr/inside.zarr", "source"),
        ("in.zarr taken.zarr", "overwrite"),
        ("in.zarr out.zarr --lam 1,2", "lam"),
        ("in.zarr out.zarr --lam -1", "lam"),
        ("in.zarr out.zarr --lam w=1", "'w'"),
        ("in.zarr out.zarr --dim w", "'w'"),
        ("in.zarr out.zarr --lam 1 --fwhm 2", "fwhm"),
        ("in.zarr out.zarr --fwhm 6h", "fwhm"),
        ("in.zarr out.zarr --dtype colour", "dtype"),
        ("in.zarr out.zarr --workers 0", "workers"),
        ("in.zarr out.zarr --memory-limit lots", "memory"),
        ("in.zarr out.zarr --memory-limit 1MB", "memory limit"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(sandwich, volume, line, named):
    zarr.create_array("taken.zarr", data=np.ones(3))
    status, out, err = sandwich("smooth", *line.split())

    assert (status, out) == (2, "")
    assert re.fullmatch(rf"{STAMP} error: [^\n]*{named}[^\n]*\n", err)
    assert not Path("out.zarr").exists()
    np.testing.assert_array_equal(read("in.zarr"), volume)


@pytest.mark.parametrize("traceback", [False, True])
@pytest.mark.parametrize(("kind", "expected"), [(TransientError, 75), (RuntimeError, 1)])
def test_a_failure_has_its_status_and_no_secret(sandwich, monkeypatch, kind, expected, traceback):
    def fail(**options):
        secret = options["storage_options"]["secret"]
        raise kind(
            f"\x1b[2J{secret} at https://me:{secret}x@example.org/a?sig=x{secret[::-1]}\nmore"
        )

    monkeypatch.setattr("sandwich_dask.cli.commands.smooth.smooth_store", fail)
    flags = ["--storage-option", "secret=hunter2", *["--traceback"] * traceback]
    status, _, err = sandwich("smooth", "in", "out", *flags)

    assert status == expected
    assert r"\x1b[2J*** at https://example.org/a" in err
    assert not re.search("hunter2|2retnuh|\x1b", err)
    assert ("Traceback" in err) == traceback == (err.count("\n") > 1)


def test_the_demo_reports_the_error_of_what_it_wrote(sandwich, tmp_path):
    status, out, _ = sandwich("demo", "--keep", tmp_path / "demo")

    before, after = map(float, re.search(r"([\d.]+) before, ([\d.]+) after", out).groups())
    removed = read(tmp_path / "demo/noisy.zarr") - read(tmp_path / "demo/smooth.zarr")
    assert status == 0
    assert before == pytest.approx(removed.std(), abs=after)
    assert after < before / 10
    assert sandwich("demo", "--keep", tmp_path / "demo")[0] == 2
