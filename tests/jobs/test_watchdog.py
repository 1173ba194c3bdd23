import dask
import pytest
from distributed import Client, LocalCluster, Status

from sandwich_dask.errors import TransientError
from sandwich_dask.jobs.api import smooth_store
from tests.jobs.volumes import FIXED, assert_smoothed, at


@pytest.fixture
def cluster():
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster:
        yield cluster


@pytest.mark.parametrize(("how", "step"), [("leaves", ""), ("leaves", "write"), ("pauses", "")])
def test_a_job_ends_when_no_worker_runs(how, step, cluster, source, target):
    worker = cluster.workers[0]

    async def stop():
        if how == "leaves":
            await worker.close()
        else:
            worker.memory_manager.memory_pause_fraction = False  # or it would resume
            worker.status = Status.paused

    progress = at(step, 0, lambda: cluster.sync(stop))
    with Client(cluster) as client, dask.config.set({"sandwich.worker-wait": "500ms"}):
        theirs = client.submit(abs, -1, workers=["a worker yet to come"])
        with pytest.raises(TransientError, match=r"no running worker for 0\.5 s"):
            smooth_store(source, target, progress=progress, **FIXED)
        assert theirs.status == "pending"
    assert not target.exists()


def test_a_job_goes_on_when_a_worker_comes_in_time(cluster, source, target):
    def replace():
        cluster.sync(cluster.workers[0].close)
        cluster.scale(2)

    address = cluster.scheduler_address
    smooth_store(source, target, scheduler=address, progress=at("write", 0, replace), **FIXED)
    assert_smoothed(target)
