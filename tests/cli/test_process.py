"""What only a real process shows: signals, terminals, pipes and clusters."""

import json
import os
import pty
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr
from distributed import LocalCluster

import sandwich_dask as sd

SMOOTH = [sys.executable, "-m", "sandwich_dask", "smooth", "in.zarr", "out.zarr"]

# The real command, held at the start of its write pass so that the signal cannot come too late.
HELD = """
import sys, time
from sandwich_dask.cli.console import Console
from sandwich_dask.cli.main import main

def hold(console, label, done, total):
    if "writ" in label:
        print("held", flush=True)
        time.sleep(120)

Console.progress = hold
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("sent", "send", "flags"),
    [
        (signal.SIGTERM, os.kill, []),
        (signal.SIGTERM, os.kill, ["--workers", "1"]),
        (signal.SIGINT, os.killpg, ["--workers", "1"]),  # Ctrl-C reaches the workers too
    ],
)
def test_a_signal_leaves_no_cluster_and_a_job_that_resumes(sandwich, volume, sent, send, flags):
    with subprocess.Popen(
        [sys.executable, "-c", HELD, *SMOOTH[3:], "--report", "report.json", *flags],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as job:
        assert job.stdout.readline() == "held\n"
        children = psutil.Process(job.pid).children(recursive=True)
        send(job.pid, sent)
        # The pipes close only once every process that shares them has ended.
        _, err = job.communicate(timeout=60)

    assert job.returncode == 128 + sent
    assert re.fullmatch(rf"\S+ error: stopped by {sent.name}\. .*resume\.\n", err)
    assert bool(children) == bool(flags)
    assert not Path("out.zarr").exists()
    assert json.loads(Path("report.json").read_text())["error"]["retry"]

    status, out, _ = sandwich(*SMOOTH[3:])
    assert (status, "fits reused 1" in out) == (0, True)
    np.testing.assert_allclose(zarr.open_array("out.zarr")[:], sd.smooth(volume), atol=1e-6)


def test_a_terminal_gets_bars_and_names_stay_text(tmp_path, volume):
    name = "[bold]a[red]:smile:"
    group = zarr.create_group("in.zarr", overwrite=True)
    group.create_array(name, data=volume, dimension_names=("z", "y", "x"))
    ours, theirs = pty.openpty()
    env = os.environ | {"TERM": "xterm", "COLUMNS": "120", "PYTHONIOENCODING": "utf-8"}
    env = {key: value for key, value in env.items() if not key.startswith("TTY_")}
    with subprocess.Popen([*SMOOTH, "--knots", "1"], stdout=theirs, stderr=theirs, env=env) as job:
        os.close(theirs)
        screen = b""
        with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while chunk := terminal.read(4096):
                screen += chunk
    text = re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", screen.decode())

    assert job.returncode == 0
    assert len(set(re.findall(r"(\w[^\r\n━]*?) +━+ +100%", text))) >= 2
    assert re.search(r"[\r\n]warning: .*knots", text)
    assert f"\n{name}: " in text
    assert screen.rindex(b"\x1b[?25h") > screen.rindex(b"\x1b[?25l")  # the cursor is back


def test_a_plain_job_skips_slow_imports_and_survives_a_closed_pipe(volume):
    command = [sys.executable, "-X", "importtime", *SMOOTH[1:]]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as job:
        job.stdout.close()
        err = job.stderr.read()
    imported = {line.rpartition("|")[2].strip() for line in err.splitlines()}

    assert job.returncode == 0
    assert "zarr" in imported
    assert not imported & {"rich.progress", "distributed", "dask_jobqueue", "matplotlib"}


def test_the_scheduler_comes_from_the_environment(volume):
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        env = os.environ | {"DASK_SCHEDULER_ADDRESS": cluster.scheduler_address}
        result = subprocess.run([*SMOOTH, "--quiet"], env=env, capture_output=True, text=True)
        executed = cluster.workers[0].state.executed_count

    assert (result.returncode, result.stderr) == (0, "")
    assert executed > 0
    np.testing.assert_allclose(zarr.open_array("out.zarr")[:], sd.smooth(volume), atol=1e-6)


def test_a_scheduler_that_does_not_answer_is_worth_a_retry(volume):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        result = subprocess.run(
            [*SMOOTH, "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}"],
            env=os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "200ms"},
            capture_output=True,
            text=True,
        )
    assert result.returncode == 75
    assert re.fullmatch(r"\S+ error: .*scheduler.*\n", result.stderr)
