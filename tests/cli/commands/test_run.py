import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import zarr

import sandwich_dask as sd
from sandwich_dask.errors import InputError, TransientError


def write_jobs(*sources, top=""):
    tables = (f'[[job]]\nsource = "{s}"\ntarget = "out/{n}.zarr"' for n, s in enumerate(sources, 1))
    Path("job.toml").write_text("\n".join([top, *tables]))


def report(path="run.json"):
    return json.loads(Path(path).read_text())


def test_a_failed_job_does_not_stop_the_rest(sandwich, volume):
    write_jobs("absent.zarr", "in.zarr", top='lam = { x = 2, y = 3, z = 4 }\nreport = "run.json"')
    status, out, err = sandwich("run", "job.toml")

    assert status == report()["exit_status"] == 2
    assert "error: job 1: " in err
    assert out.endswith("1 of 2 jobs succeeded; failed: job 1\n")
    failed, written = report()["jobs"]
    assert (failed["status"], failed["error"]["retry"]) == ("failed", False)
    assert written["fits"][""]["lam"] == {"z": 4, "y": 3, "x": 2}
    np.testing.assert_allclose(zarr.open_array("out/2.zarr")[:], sd.smooth(volume, lam=(4, 3, 2)))

    Path("absent.zarr").symlink_to("in.zarr")
    assert sandwich("run", "job.toml")[0] == 0
    assert [job["status"] for job in report()["jobs"]] == ["written", "unchanged"]


def test_a_malformed_address_fails_its_own_job_and_shows_no_secret(sandwich, volume):
    write_jobs("s3://key:hun/ter2@bucket/in.zarr", "in.zarr")
    status, _, err = sandwich("run", "job.toml", "--report", "run.json", "--dry-run")

    assert (status, [job["status"] for job in report()["jobs"]]) == (2, ["failed", "planned"])
    assert "ter2" not in err + Path("run.json").read_text()


def test_a_backfill_from_another_folder(sandwich, volume, tmp_path, monkeypatch):
    Path("job.toml").write_text('source = "${NAME}.zarr"\ntarget = "{date:%Y/%m/%d}.zarr"')
    monkeypatch.setenv("NAME", "in")
    monkeypatch.chdir("in.zarr")

    assert sandwich("run", "../job.toml", "--date", "2024-02-29", "--dry-run")[0] == 0
    assert not (tmp_path / "2024").exists()
    assert sandwich("run", "../job.toml", "--date", "2024-02-29")[0] == 0
    assert zarr.open_array(tmp_path / "2024/02/29.zarr").shape == volume.shape


def test_a_bad_job_file_runs_nothing_and_is_reported(sandwich, volume):
    write_jobs("in.zarr", "{day}.zarr")
    assert sandwich("run", "job.toml", "--report", "run.json")[0] == 2
    assert not Path("out").exists()
    assert (report()["jobs"], "job 2" in report()["error"]) == ([], True)


@pytest.mark.parametrize("path", ["job.toml", "in.zarr/zarr.json", "out/1.zarr/zarr.json"])
def test_the_report_overwrites_nothing_that_a_job_uses(sandwich, volume, path):
    write_jobs("in.zarr")
    status, _, err = sandwich("run", "job.toml", "--report", path)
    assert (status, "another path for the report" in err) == (2, True)
    assert Path("job.toml").read_text().count("[[job]]") == 1
    np.testing.assert_array_equal(zarr.open_array("in.zarr")[:], volume)


def test_a_passing_failure_outranks_the_others_and_flags_outrank_the_file(
    sandwich, volume, monkeypatch
):
    errors = iter([InputError("a"), TransientError("hunter2"), KeyError("c")])
    seen = []

    def fail(**options):
        seen.append(options)
        raise next(errors)

    monkeypatch.setattr("sandwich_dask.cli.commands.smooth.smooth_store", fail)
    write_jobs("a", "b", "c", top="workers = 4\nstorage_options.secret = 'hunter2'")
    flags = ["--scheduler", "tcp://127.0.0.1:1", "--storage-option", "region=x"]
    status, _, err = sandwich("run", "job.toml", "--report", "run.json", *flags)

    assert status == 75
    assert [job["error"]["retry"] for job in report()["jobs"]] == [False, True, False]
    assert "hunter2" not in err + Path("run.json").read_text()
    assert (seen[0].get("workers"), seen[0]["scheduler"]) == (None, "tcp://127.0.0.1:1")
    assert seen[0]["storage_options"] == {"secret": "hunter2", "region": "x"}


@pytest.mark.parametrize("disguised", [False, True])
def test_a_signal_stops_the_rest(sandwich, volume, monkeypatch, disguised):
    def interrupted(**options):
        try:
            os.kill(os.getpid(), signal.SIGTERM)
        except KeyboardInterrupt as stop:
            raise ImportError("as from a C extension") if disguised else stop from None

    monkeypatch.setattr("sandwich_dask.cli.commands.smooth.smooth_store", interrupted)
    write_jobs("a", "b")

    assert sandwich("run", "job.toml", "--report", "run.json")[0] == 143
    assert (report()["exit_status"], len(report()["jobs"])) == (143, 1)
