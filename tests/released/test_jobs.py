"""What a release's jobs stored, every later one must understand."""

import json
import shutil
from pathlib import Path

import dask
import numpy as np
import pytest

from sandwich_dask import smooth_store
from sandwich_dask.jobs.resume.inventory import Inventory
from tests.jobs.volumes import SMALL_TASKS, read

STORED = Path(__file__).parent / "data" / "job-version-1"
STORED_OPTIONS = {"knots": 5, "lam": 2, "dtype": "uint8"}


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy of the stored job. Its source's path and times cannot be kept, so they are waived."""
    inventory = Inventory("stored", frozenset(), np.zeros(0, np.int64))
    monkeypatch.setattr("sandwich_dask.jobs.resume.steady.take_inventory", lambda *_: inventory)
    with dask.config.set(SMALL_TASKS):
        yield shutil.copytree(STORED, tmp_path / "stored")


def test_a_stored_workspace_resumes(stored):
    report = smooth_store(stored / "in.zarr", stored / "stopped.zarr", **STORED_OPTIONS)
    assert report.fits_resumed == 1
    assert report.chunks_resumed > 0
    assert report.clipped == strict_json(stored / "report.json")["clipped"] != {"": 0}
    np.testing.assert_array_equal(read(stored / "stopped.zarr"), read(stored / "finished.zarr"))


def test_a_stored_result_is_known_as_finished(stored):
    report = smooth_store(stored / "in.zarr", stored / "finished.zarr", **STORED_OPTIONS)
    assert report.status == "unchanged"


def test_a_workspace_of_a_later_version_is_not_trusted(stored):
    state = stored / ".stopped.zarr.sandwich/state.json"
    state.write_text(json.dumps(strict_json(state) | {"state_version": 2}))
    report = smooth_store(stored / "in.zarr", stored / "stopped.zarr", **STORED_OPTIONS)
    assert (report.fits_resumed, report.chunks_resumed) == (0, 0)


def test_a_new_report_has_all_that_the_stored_one_has(stored):
    def require_same_layout(new, old, path):
        if isinstance(old, dict):
            assert set(new) >= set(old), path
            for key in old:
                require_same_layout(new[key], old[key], f"{path}/{key}")
        else:
            assert type(new) is type(old), path

    report = smooth_store(stored / "in.zarr", stored / "new.zarr", **STORED_OPTIONS)
    require_same_layout(report.as_dict(), strict_json(stored / "report.json"), "")
