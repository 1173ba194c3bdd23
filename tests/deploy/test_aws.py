from fnmatch import fnmatchcase
from pathlib import Path

import pytest
from cfnlint import api
from cfnlint.decode import cfn_yaml

from sandwich_dask.cli.status import ExitStatus

TEMPLATE = Path(__file__).parents[2] / "deploy" / "aws" / "batch.yaml"


def test_cfn_lint_finds_nothing():
    assert api.lint(TEMPLATE.read_text()) == []


@pytest.mark.parametrize(
    ("status", "reason", "action"),
    [
        (ExitStatus.MISTAKE, "Essential container in task exited", "EXIT"),
        (ExitStatus.UNEXPECTED, "Essential container in task exited", "EXIT"),
        (ExitStatus.RETRY, "Essential container in task exited", "RETRY"),
        (ExitStatus.TERMINATED, "Essential container in task exited", "RETRY"),
        (137, "OutOfMemoryError: Container killed due to memory usage", "RETRY"),
        ("", "Your Spot Task was interrupted.", "RETRY"),
        ("", "Task failed to start", "RETRY"),
        ("", "CannotPullContainerError: pull image manifest has been retried 5 time(s)", "RETRY"),
        ("", "ResourceInitializationError: unable to pull secrets or registry auth", "RETRY"),
    ],
)
def test_batch_retries_only_what_a_retry_may_mend(status, reason, action):
    definition = cfn_yaml.load(str(TEMPLATE))["Resources"]["JobDefinition"]["Properties"]
    rules = definition["RetryStrategy"]["EvaluateOnExit"]
    failure = {"OnExitCode": str(status), "OnStatusReason": reason, "OnReason": ""}
    matching = (
        rule["Action"]
        for rule in rules
        if all(fnmatchcase(value, rule.get(key, "*")) for key, value in failure.items())
    )
    assert len(rules) <= 5
    assert next(matching, "RETRY") == action
