"""Both SLURM files on a real one-node Slurm, through their wall times. Run it as root:

python -m tests.faults.slurm MINIO
"""

import os
import re
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.faults import network
from tests.faults.network import until
from tests.faults.proxy import proxy
from tests.jobs.volumes import assert_smoothed, make_source
from tests.storage.servers import KEY, SECRET, Bucket

DEPLOY = Path(__file__).parents[2] / "deploy" / "slurm"
# The node claims enough processors and memory for the files to ask for what they do.
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
MinJobAge=3600
NodeName={host} NodeAddr=127.0.0.1 CPUs=32 RealMemory=80000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def start_slurm(folder, stack):
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    munge = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    munge = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *munge]
    for command in (munge, ["slurmctld", "-D"], ["slurmd", "-D"]):
        log = stack.enter_context((folder / f"{command[0]}.out").open("w"))
        daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
        stack.callback(daemon.terminate)
        until((folder / "munge.socket").exists, 30, "munge")
    until(lambda: slurm("sinfo", "-h", "-o", "%t") == "idle", 60, "the node")
    stack.callback(until, lambda: not slurm("squeue", "-h"), 120, "the jobs to end")
    stack.callback(slurm, "scancel", "--user=root")


def job_file(bucket, name):
    source, target = bucket.url("in.zarr"), bucket.url(f"{name}.zarr")
    settings = f'knots = 5\nlam = 2.0\nreport = "{name}.json"'
    Path(f"{name}.toml").write_text(f'source = "{source}"\ntarget = "{target}"\n{settings}')
    return f"{name}.toml"


def field(job, name):
    return re.search(rf"\b{name}=(\S+)", slurm("scontrol", "show", "job", job))[1]


def batch_script(bucket, held):
    """The signal comes two minutes before the limit, while one chunk is still refused."""
    job = slurm(
        "sbatch", "--parsable", "--time=3", DEPLOY / "nightly.sbatch",
        job_file(bucket, "batch"), "2026-01-31",
    )  # fmt: skip
    until(lambda: field(job, "Restarts") == "1", 170, "the requeue")
    assert "batch.zarr/zarr.json" not in bucket.listing()
    held.discard("batch")
    until(lambda: field(job, "JobState") == "COMPLETED", 300, "the second attempt")
    log = Path(f"slurm-{job}.out").read_text()
    assert "stopped by SIGTERM" in log, log
    assert re.search(r'"fits_resumed": 1', Path("batch.json").read_text())
    assert_smoothed(bucket.download("batch.zarr", Path("batch.zarr")))
    print(f"nightly.sbatch: requeued {field(job, 'Restarts')} time at its wall time, and resumed.")


def jobqueue_script(bucket, held):
    """Workers have a minute each, and one chunk is refused until the first two have ended."""

    def workers(states):
        return slurm("squeue", "-h", "--name=dask-worker", f"--states={states}", "-o", "%i").split()

    command = [sys.executable, DEPLOY / "run_with_jobqueue.py", job_file(bucket, "queue")]
    with subprocess.Popen(command, env=os.environ | {"WORKER_MINUTES": "1"}) as script:
        try:
            until(lambda: len(workers("RUNNING")) == 2, 120, "two workers")
            first = set(workers("RUNNING"))
            until(lambda: not first & set(workers("RUNNING,COMPLETING")), 240, "them to end")
            assert script.poll() is None
            held.discard("queue")
            assert script.wait(300) == 0
        finally:
            script.kill()
    assert_smoothed(bucket.download("queue.zarr", Path("queue.zarr")))
    until(lambda: not workers("RUNNING,PENDING"), 120, "the script to cancel its workers")
    print(f"run_with_jobqueue.py: finished on {len(workers('all'))} workers, two at a time.")


def main(minio):
    network.isolate()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        endpoint = stack.enter_context(network.minio(os.path.abspath(minio), folder))
        bucket = Bucket("slurm", endpoint, network.s3_client(endpoint))
        bucket.client.create_bucket(Bucket=bucket.name)
        bucket.upload(make_source(folder / "in.zarr"), "in.zarr")
        held = {"batch", "queue"}

        def rule(request):
            if any(request.path.endswith(f"/{name}.zarr/c/1/1/1") for name in held.copy()):
                return request.refuse(503, "SlowDown")
            return request.relay()

        os.environ.update(
            AWS_ENDPOINT_URL=stack.enter_context(proxy(endpoint, rule)).url,
            AWS_ACCESS_KEY_ID=KEY,
            AWS_SECRET_ACCESS_KEY=SECRET,
            AWS_EC2_METADATA_DISABLED="true",
            DASK_JOBQUEUE__SLURM__INTERFACE="lo",
            PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin",
        )
        os.chdir(folder)
        start_slurm(folder, stack)
        print(slurm("sinfo", "--version"))
        try:
            batch_script(bucket, held)
            jobqueue_script(bucket, held)
        except BaseException:
            for log in (*folder.glob("*.out"), *folder.glob("*.log")):
                print(f"== {log.name}\n{log.read_text()[-3000:]}")
            raise


if __name__ == "__main__":
    main(*sys.argv[1:])
