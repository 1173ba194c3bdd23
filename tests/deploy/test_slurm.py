"""The SLURM examples, with stand-ins for SLURM's own commands."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

from sandwich_dask.cli.parser import parse
from sandwich_dask.cli.status import ExitStatus

FOLDER = Path(__file__).parents[2] / "deploy" / "slurm"
SBATCH = ["bash", str(FOLDER / "nightly.sbatch"), "my job.toml", "2026-03-07"]


def with_programs(folder, **scripts):
    """An environment whose PATH finds these shell scripts first."""
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/bash\n{script}\n")
        (folder / name).chmod(0o755)
    return os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "42"}


def test_shellcheck_finds_nothing():
    shellcheck = Path(sys.executable).with_name("shellcheck")
    result = subprocess.run([shellcheck, SBATCH[1]], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "")


def test_the_scripts_command_parses(tmp_path):
    env = with_programs(tmp_path, sandwich='printf "%s\\n" "$@"')
    command = parse(subprocess.check_output(SBATCH, env=env, text=True).splitlines())
    assert (command.name, command.options["job_file"]) == ("run", "my job.toml")
    assert f"{command.options['date']:%F}" == "2026-03-07"


@pytest.mark.parametrize(
    ("status", "restarts", "requeued"),
    [
        (ExitStatus.DONE, 0, ""),
        (ExitStatus.MISTAKE, 0, ""),
        (ExitStatus.RETRY, 0, "requeue 42\n"),
        (ExitStatus.RETRY, 4, ""),
    ],
)
def test_only_a_passing_failure_is_requeued(tmp_path, status, restarts, requeued):
    env = with_programs(tmp_path, sandwich=f"exit {status}", scontrol='echo "$@"')
    env["SLURM_RESTART_COUNT"] = str(restarts)
    result = subprocess.run(SBATCH, env=env, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (status, requeued)


@pytest.mark.parametrize(("sent", "then"), [(signal.SIGUSR1, "requeue 42\n"), (signal.SIGTERM, "")])
def test_the_time_limit_requeues_after_clean_up_and_scancel_does_not(tmp_path, sent, then):
    job = "trap 'sleep 0.2; echo cleaned; exit 143' TERM; sleep 0.2; echo running"
    env = with_programs(
        tmp_path, sandwich=f"{job}; for _ in {{1..600}}; do sleep 0.05; done", scontrol='echo "$@"'
    )
    with subprocess.Popen(SBATCH, env=env, stdout=subprocess.PIPE, text=True) as script:
        assert script.stdout.readline() == "running\n"
        script.send_signal(sent)
        assert script.stdout.read() == f"cleaned\n{then}"
    assert script.returncode == ExitStatus.TERMINATED


def test_the_jobqueue_example_smooths_on_the_workers_that_it_submits(tmp_path):
    plane = np.add.outer(np.arange(20.0), 2 * np.arange(30.0))
    zarr.create_array(tmp_path / "in.zarr", data=plane, chunks=(10, 10))
    (tmp_path / "job.toml").write_text('source = "in.zarr"\ntarget = "out.zarr"\nlam = 5')
    env = with_programs(
        tmp_path,
        sbatch='setsid bash -c "$(cat "$1")" >>workers.log 2>&1 & echo "Submitted batch job $!"',
        scancel='kill -KILL -- "-$1"',
    )
    (tmp_path / "dask.yaml").write_text(
        "jobqueue.slurm.scheduler-options: {host: 127.0.0.1, dashboard_address: '127.0.0.1:0'}"
    )
    result = subprocess.run(
        [sys.executable, FOLDER / "run_with_jobqueue.py", "job.toml"],
        env=env | {"DASK_CONFIG": str(tmp_path / "dask.yaml")},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert "Registered to" in (tmp_path / "workers.log").read_text()
    # A second-order penalty leaves a plane as it is.
    np.testing.assert_allclose(zarr.open_array(tmp_path / "out.zarr")[:], plane, atol=1e-8)
