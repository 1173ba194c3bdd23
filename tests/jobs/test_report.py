"""The report, and the stored formats that every later release must still understand."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

from sandwich_dask.errors import InputError, KnotsWarning
from sandwich_dask.jobs.api import smooth_store
from sandwich_dask.jobs.resume.inventory import Inventory
from tests.jobs.volumes import SHAPE, interrupt, make_source, read

STORED = Path(__file__).parent / "data" / "version-1"
STORED_OPTIONS = {"knots": 5, "lam": 2, "dtype": "uint8"}


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def test_the_file_holds_the_returned_report(source, target, tmp_path):
    path = tmp_path / "logs/report.json"
    coords = {0: np.arange(14.0)}
    report = smooth_store(
        source, target, knots=5, lam=[2, np.float32(1), None], coords=coords, report=path
    )
    stored = strict_json(path)
    assert stored == report.as_dict()
    assert (stored["report_version"], stored["status"], stored["error"]) == (1, "written", None)
    assert stored["settings"]["lam"] == [2, 1, None]
    assert stored["bytes_read"] == stored["bytes_written"] == 8 * np.prod(SHAPE)
    assert stored["fits"][""]["sigma"] == pytest.approx(0.3, rel=0.5)
    assert set(stored["seconds"]) == {"fit", "write", "total"}


@pytest.mark.parametrize("address", ["absent.zarr", "s3://me:hush/hush@box/x"])
def test_a_mistake_is_reported(address, target, tmp_path):
    with pytest.raises(InputError) as caught:
        smooth_store(address, target, report=tmp_path / "report.json")
    stored = strict_json(tmp_path / "report.json")
    assert stored["status"] == "failed"
    assert "hush" not in str(stored)
    assert stored["error"] == {"type": "InputError", "message": str(caught.value), "retry": False}


def test_an_interruption_is_reported_with_the_fit(source, target, tmp_path):
    interrupt(source, target, knots=5, report=tmp_path / "report.json")
    stored = strict_json(tmp_path / "report.json")
    assert (stored["status"], stored["error"]["retry"]) == ("failed", True)
    assert stored["fits"][""]["edf"] > 8


def test_warnings_are_issued_and_reported_also_on_a_resume(tmp_path, target):
    waves = np.sin(np.arange(400) / 12) + np.random.default_rng(0).normal(0, 0.01, 400)
    source = make_source(tmp_path / "waves.zarr", waves, chunks=(40,))
    with pytest.warns(KnotsWarning):
        interrupt(source, target, done=2, knots=12)
    with pytest.warns(KnotsWarning) as issued:
        report = smooth_store(source, target, knots=12)
    assert report.fits_resumed
    notes = tuple({"category": w.category.__name__, "message": str(w.message)} for w in issued)
    assert report.warnings == notes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert smooth_store(source, target, knots=12, overwrite=True).warnings == notes


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy of the stored job. Its source's path and times cannot be kept, so they are waived."""
    monkeypatch.setattr("sandwich_dask.jobs.job.take_inventory", lambda _: Inventory("stored"))
    return shutil.copytree(STORED, tmp_path / "stored")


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
