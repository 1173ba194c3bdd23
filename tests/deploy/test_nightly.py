import json
from pathlib import Path

import numpy as np
import zarr

from sandwich_dask.cli.main import main
from tests.storage.servers import KEY, SECRET, bucket, no_real_cloud

__all__ = ["bucket", "no_real_cloud"]

JOB_FILE = Path(__file__).parents[2] / "deploy" / "nightly.toml"


def test_the_nightly_job_runs_from_s3_to_s3(bucket, tmp_path, monkeypatch, capsys):
    truth = np.add.outer(np.sin(np.arange(40) / 6), np.cos(np.arange(50) / 7))
    noisy = truth + np.random.default_rng(0).normal(0, 0.3, truth.shape)
    zarr.create_array(tmp_path / "in.zarr", data=noisy, chunks=(20, 25))
    monkeypatch.setenv("AWS_ENDPOINT_URL", bucket.endpoint)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    monkeypatch.setenv("SOURCE_ROOT", bucket.url("raw"))
    monkeypatch.setenv("TARGET_ROOT", bucket.url("smooth"))

    def night():
        status = main(["run", str(JOB_FILE), "--date", "2026-03-07T02:00:00Z"])
        (job,) = json.loads(bucket.get("smooth/2026/03/07/report.json"))["jobs"]
        return status, job["status"]

    assert night() == (2, "failed")
    bucket.upload(tmp_path / "in.zarr", "raw/2026/03/07/volume.zarr")
    assert night() == (0, "written")
    assert night() == (0, "unchanged")

    result = zarr.open_array(bucket.download("smooth/2026/03/07/volume.zarr", tmp_path / "out"))
    assert (result[:] - truth).std() < 0.1
    assert SECRET not in "".join(capsys.readouterr())
