"""The report of a job."""

import json
import warnings

import numpy as np
import pytest

from sandwich_dask.errors import InputError, KnotsWarning
from sandwich_dask.jobs.api import smooth_store
from tests import dense
from tests.jobs.volumes import SHAPE, interrupt, make_source, volume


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
    fit, y = stored["fits"][""], volume()
    axes = enumerate(zip(SHAPE, fit["lam"].values(), strict=True))
    smoothers = {k: dense.smoother(np.arange(n), 5, lam) for k, (n, lam) in axes}
    spare = y.size - np.prod([np.trace(s) for s in smoothers.values()])
    assert fit["sigma"] ** 2 == pytest.approx(np.sum((y - dense.smooth(y, smoothers)) ** 2) / spare)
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
