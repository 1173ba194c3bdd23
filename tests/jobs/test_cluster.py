"""Jobs on real scheduler and worker processes, on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import dask
import psutil
import pytest
import zarr
from distributed import Client, WorkerPlugin

from sandwich_dask.errors import InputError, TransientError
from sandwich_dask.jobs.api import smooth_store
from sandwich_dask.jobs.cluster import require_shared
from sandwich_dask.storage.location import Location
from tests.jobs.volumes import FIXED, assert_smoothed, files


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self, *arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command += ["--scheduler-file", str(self.folder / "scheduler.json")]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("AWS_")}
        environment["AWS_EC2_METADATA_DISABLED"] = "true"
        with (self.folder / "log").open("ab") as log:
            self.processes.append(
                subprocess.Popen(command, stderr=log, cwd=self.folder, env=environment)
            )

    def add_worker(self):
        self.start("worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "2GB")

    @property
    def address(self):
        while self.processes[0].poll() is None:
            try:
                return json.loads((self.folder / "scheduler.json").read_text())["address"]
            except (FileNotFoundError, ValueError):
                time.sleep(0.05)
        raise AssertionError((self.folder / "log").read_text())


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start("scheduler", "--port", "0")
        cluster.add_worker()
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


def killer(prefix, flag):
    """Kills the first worker to finish a task with ``prefix`` in its name, before it tells."""

    class Killer(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if start == "executing" and prefix in str(key):
                try:
                    flag.touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    return Killer()


def test_workers_killed_in_both_passes_change_nothing(cluster, source, target, tmp_path):
    smooth_store(source, tmp_path / "calm.zarr", knots=5, dtype="int8", scheduler=cluster.address)
    cluster.add_worker()
    cluster.add_worker()
    with Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(3)
        for prefix in ("project", "write"):
            client.register_plugin(killer(prefix, tmp_path / prefix), name=prefix)
        smooth_store(source, target, knots=5, dtype="int8", scheduler=cluster.address)
        for prefix in ("project", "write"):
            client.unregister_worker_plugin(prefix)
    assert sorted(process.poll() or 0 for process in cluster.processes) == [-9, -9, 0, 0]
    assert files(target) == files(tmp_path / "calm.zarr")


def test_the_current_client_is_used_and_left_open(cluster, bucket, source, tmp_path):
    bucket.upload(source, "in.zarr")
    with Client(cluster.address) as client:
        client.wait_for_workers(1)

        def executed():
            counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
            return sum(counts.values())

        before = executed()
        urls = bucket.url("in.zarr"), bucket.url("out.zarr")
        smooth_store(*urls, storage_options=bucket.options, **FIXED)
        assert executed() >= before + 24
    assert_smoothed(bucket.download("out.zarr", tmp_path / "out"))


def test_a_job_too_large_for_the_workers_is_refused(cluster, tmp_path, target):
    zarr.create_array(tmp_path / "huge", shape=(1000,) * 3, chunks=(1000,) * 3, dtype="f4")
    configured = dask.config.set({"scheduler-address": cluster.address})
    with configured, pytest.raises(InputError, match=r"memory limit is 1\.86 GiB"):
        smooth_store(tmp_path / "huge", target)
    assert not os.listdir(target.parent)


def test_a_path_that_workers_cannot_see_is_refused(cluster, tmp_path):
    with Client(cluster.address) as client:
        client.wait_for_workers(1)
        with pytest.raises(InputError, match="cannot see"):
            require_shared(client, [Location.parse(tmp_path / "elsewhere")])


def test_a_scheduler_that_does_not_answer_is_worth_a_retry(source, target):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(TransientError, match="No dask scheduler answers"):
            smooth_store(source, target, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_a_cluster_that_the_job_starts_ends_with_it(source, target):
    before, seen = set(psutil.Process().children()), set()

    def look(*_):
        children = set(psutil.Process().children()) - before
        seen.update(child for child in children if "spawn_main" in " ".join(child.cmdline()))

    smooth_store(source, target, workers=2, memory_limit="1GB", progress=look, **FIXED)
    assert_smoothed(target)
    assert len(seen) == 2
    assert not any(worker.is_running() for worker in seen)


INTERRUPTED_AS_A_THREAD_STARTS = """
import sys, threading, dask.threaded, sandwich_dask as sd
def start(thread, start=threading.Thread.start):
    start(thread)
    if dask.threaded.default_pool and threading.current_thread() is threading.main_thread():
        raise KeyboardInterrupt
threading.Thread.start = start
sd.smooth_store(*sys.argv[1:], lam=1)
"""


def test_a_job_that_is_stopped_as_its_first_thread_starts_does_exit(source, target):
    command = [sys.executable, "-c", INTERRUPTED_AS_A_THREAD_STARTS, source, target]
    assert subprocess.run(command, capture_output=True, timeout=60).returncode == -signal.SIGINT
