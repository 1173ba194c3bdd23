"""The command in each manifest, through the real parser and the real job file."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path

import pytest
import yaml
from cfnlint.decode import cfn_yaml
from distributed.cli import dask_scheduler, dask_worker

from sandwich_dask.cli.parser import parse
from sandwich_dask.jobs.jobfile import read_job_file

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
DASK_JOB = yaml.safe_load((ROOT / "deploy/kubernetes/daskjob.yaml").read_text())["spec"]


def instructions(word):
    return re.findall(rf"^{word} (.*)$", DOCKERFILE, re.MULTILINE)


def from_pod(pod):
    (container,) = pod["containers"]
    assert "command" not in container
    return container["args"], {item["name"]: item["value"] for item in container["env"]}


def cron_job():
    manifest = yaml.safe_load((ROOT / "deploy/kubernetes/cronjob.yaml").read_text())
    return from_pod(manifest["spec"]["jobTemplate"]["spec"]["template"]["spec"])


def dask_job():
    return from_pod(DASK_JOB["job"]["spec"])


def batch():
    resources = cfn_yaml.load(str(ROOT / "deploy/aws/batch.yaml"))["Resources"]
    container = resources["JobDefinition"]["Properties"]["ContainerProperties"]
    template = resources["Nightly"]["Properties"]["Targets"][0]["InputTransformer"]["InputTemplate"]
    parameters = json.loads(template.replace("<time>", '"2026-03-07T02:00:00Z"'))["Parameters"]
    references = {f"Ref::{name}": value for name, value in parameters.items()}
    return [references.get(word, word) for word in container["Command"]], {
        item["Name"]: item["Value"]["Fn::Sub"].replace("${Bucket}", "example-bucket")
        for item in container["Environment"]
    }


@pytest.mark.parametrize("manifest", [cron_job, dask_job, batch])
def test_a_manifest_runs_the_nightly_job(manifest):
    arguments, environ = manifest()
    command = parse(arguments)
    in_image = {line.split()[-1]: line.split()[0] for line in instructions("COPY")}
    date = command.options.get("date", datetime(2026, 3, 7, tzinfo=UTC))

    job_file = ROOT / in_image[command.options["job_file"]]
    (job,) = read_job_file(job_file, date=date, environ=environ).jobs

    assert command.name == "run"
    assert job["source"] == "s3://example-bucket/raw/2026/03/07/volume.zarr"
    assert job["target"] == "s3://example-bucket/smooth/2026/03/07/volume.zarr"


@pytest.mark.parametrize(
    ("role", "program"), [("worker", dask_worker), ("scheduler", dask_scheduler)]
)
def test_dask_accepts_its_commands(role, program):
    (container,) = DASK_JOB["cluster"]["spec"][role]["spec"]["containers"]
    context = program.main.make_context(role, list(container.get("args", [])))

    assert container["command"] == ["dask", role]
    # dask hands a flag that it does not know to its preload scripts.
    assert not context.params["preload_argv"]


def test_the_image_runs_the_command_as_a_numbered_user(capsys):
    assert [json.loads(entry) for entry in instructions("ENTRYPOINT")] == [["sandwich"]]
    assert int(instructions("USER")[-1]) > 0
    with pytest.raises(SystemExit, match="0"):
        parse(json.loads(instructions("CMD")[0]))
    assert "usage: sandwich" in capsys.readouterr().out


def test_the_build_context_holds_all_that_is_copied():
    kept = {line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"}
    assert kept == {name for line in instructions("COPY") for name in line.split()[:-1]}
    assert all((ROOT / name).exists() for name in kept)
