"""A job file that a release read must mean the same to every later one."""

import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

from sandwich_dask.jobs.jobfile import read_job_file


def test_a_version_1_file_keeps_its_meaning(tmp_path):
    path = shutil.copy(Path(__file__).parent / "data" / "job_v1.toml", tmp_path)
    environ = {"ROOT": "s3://bucket/raw", "KEY": "k$y{date}"}
    parsed = read_job_file(path, date=datetime(2026, 3, 7, 6, 30, tzinfo=UTC), environ=environ)

    shared = {"criterion": "aicc", "memory_limit": "4GB", "overwrite": True}
    assert parsed.report == str(tmp_path / "reports/2026-03-07.json")
    assert parsed.jobs == (
        shared
        | {
            "source": "s3://bucket/raw/2026/03/07/sst.zarr",
            "target": str(tmp_path / "lissé/sst.zarr"),
            "var": ("sst", "ice"),
            "dim": ("time", "lat", "lon"),
            "fwhm": {"time": timedelta(days=30), "lat": 2.5},
            "period": {"lon": 360.0},
            "knots": (12, None, 90),
            "fill": True,
            "dry_run": False,
            "scheduler": "tcp://127.0.0.1:8786",
            "storage_options": {"region": "eu-west-1", "secret_access_key": "k$y{date}"},
        },
        shared
        | {
            "source": str(tmp_path / "scan.nii.gz"),
            "target": "/results/scan.nii.gz",
            "per": ("t",),
            "lam": (0.5, None, None),
            "edf": {"y": 12.0},
            "degree": 2,
            "penalty_order": 1,
            "basis": "p-spline",
            "criterion": "gcv",
            "inflation": 1.4,
            "mask": str(tmp_path / "brain.nii.gz"),
            "weights": str(tmp_path / "weights.nii.gz"),
            "robust": True,
            "dtype": "int16",
            "standard_error": True,
            "derivative": {"x": 1},
            "save_fit": str(tmp_path / "fit.zarr"),
            "plot": str(tmp_path / "scan.png"),
            "report": str(tmp_path / "scan.json"),
            "workers": 2,
        },
    )
