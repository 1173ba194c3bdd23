from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from kubernetes_validate.utils import ValidationError

from sandwich_dask.cli.status import ExitStatus

FOLDER = Path(__file__).parents[2] / "deploy" / "kubernetes"
OLDEST_KUBERNETES = "1.34"


def load(name):
    return {item["kind"]: item for item in yaml.safe_load_all((FOLDER / name).read_text())}


def closed(schema):
    """The schema with unknown fields rejected, as the API server's strict validation does."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {key: closed(item) for key, item in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    return schema


@pytest.fixture(scope="module")
def operator_schema():
    # Found among the package's files, since importing it would load a Kubernetes client.
    (file,) = (f for f in distribution("dask-kubernetes").files if f.match("crds/daskjob.yaml"))
    definition = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    schema = version["schema"]["openAPIV3Schema"]
    schema["properties"] |= {
        "apiVersion": {"enum": [f"{definition['group']}/{version['name']}"]},
        "kind": {"enum": [definition["names"]["kind"]]},
        "metadata": {"type": "object"},
    }
    return jsonschema.Draft4Validator(closed(schema))


@pytest.mark.parametrize("name", ["cronjob.yaml", "daskjob-cronjob.yaml"])
def test_built_in_kinds_match_the_kubernetes_schema(name):
    resources = load(name)
    for resource in resources.values():
        kubernetes_validate.validate(resource, OLDEST_KUBERNETES, strict=True)

    assert resources["CronJob"]["spec"]["concurrencyPolicy"] == "Forbid"
    resources["CronJob"]["spec"]["jobTemplate"]["spec"]["backofLimit"] = 1
    with pytest.raises(ValidationError, match="backofLimit"):
        kubernetes_validate.validate(resources["CronJob"], OLDEST_KUBERNETES, strict=True)


def test_the_failure_policy_follows_the_exit_statuses():
    job = load("cronjob.yaml")["CronJob"]["spec"]["jobTemplate"]["spec"]
    (rule,) = (rule for rule in job["podFailurePolicy"]["rules"] if "onExitCodes" in rule)
    (container,) = job["template"]["spec"]["containers"]

    assert (rule["action"], rule["onExitCodes"]["operator"]) == ("FailJob", "NotIn")
    assert rule["onExitCodes"]["values"] == [ExitStatus.RETRY, 128 + 9, ExitStatus.TERMINATED]
    assert rule["onExitCodes"]["containerName"] == container["name"]
    assert job["template"]["spec"]["restartPolicy"] == "Never"


def test_the_dask_job_matches_the_operators_schema(operator_schema):
    job = load("daskjob.yaml")["DaskJob"]
    operator_schema.validate(job)

    job["spec"]["schedule"] = "0 2 * * *"
    job["spec"]["cluster"]["spec"]["worker"]["spec"]["containers"][0]["arg"] = []
    assert len(list(operator_schema.iter_errors(job))) == 2


def test_the_service_finds_the_scheduler():
    job = load("daskjob.yaml")["DaskJob"]
    selector = job["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]
    assert selector["dask.org/cluster-name"] == job["metadata"]["name"]


def test_the_submitter_waits_on_this_job_and_on_fields_that_exist(operator_schema):
    pod = load("daskjob-cronjob.yaml")["CronJob"]["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    words = [word for step in pod["initContainers"] + pod["containers"] for word in step["args"]]
    name = load("daskjob.yaml")["DaskJob"]["metadata"]["name"]
    fields = {word.split("{.status.")[1].split("}")[0] for word in words if "jsonpath" in word}

    assert {word for word in words if word.startswith("daskjob/")} == {f"daskjob/{name}"}
    assert len(fields) == 2
    assert fields <= operator_schema.schema["properties"]["status"]["properties"].keys()
