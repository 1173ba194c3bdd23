"""Many sources in one command."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import sandwich_dask as sd
from sandwich_dask.cli.main import main
from sandwich_dask.jobs import cluster
from tests import dense


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scans = {
        path: k + dense.noisy((8, 9, 7))
        for k, path in enumerate(["a/1.nii", "a/2.nii.gz", "b/1.nii"])
    }
    for path, values in scans.items():
        Path(path).parent.mkdir(exist_ok=True)
        nib.Nifti1Image(values, np.eye(4)).to_filename(path)
    return scans


def smooth(line):
    return main(["smooth", *line.split(), "--lam", "2"])


def statuses():
    return [job["status"] for job in json.loads(Path("all.json").read_text())["jobs"]]


@pytest.mark.parametrize(
    ("line", "targets"),
    [
        ("a/1.nii a/2.nii.gz out/", ["out/1.nii", "out/2.nii.gz"]),
        ("a/* out", ["out/1.nii", "out/2.nii.gz"]),
        ("a/*.nii* out/*_s.nii", ["out/1_s.nii", "out/2_s.nii"]),
        ("*/*.nii* {parent}_{stem}.nii", ["a_1.nii", "a_2.nii", "b_1.nii"]),
        ("a/1.nii out/{name}", ["out/1.nii"]),
    ],
)
def test_each_source_gets_its_own_target(line, targets, scans):
    assert smooth(line) == 0
    for target, values in zip(targets, scans.values(), strict=False):
        np.testing.assert_allclose(nib.load(target).get_fdata(), sd.smooth(values, lam=2))


def test_a_bad_file_stops_no_other_and_a_rerun_skips_what_is_done(capsys):
    Path("a/1b.nii").write_bytes(b"not a scan")
    line = "a/*.nii* a/{stem}_s.nii --report all.json --standard-error"
    assert smooth(line) == 2
    assert statuses() == ["written", "failed", "written"]
    assert "2 of 3 jobs succeeded; failed: " in capsys.readouterr().out
    Path("a/1b.nii").write_bytes(Path("b/1.nii").read_bytes())
    assert smooth(line) == 0
    assert statuses() == ["unchanged", "written", "unchanged"]


def test_one_cluster_serves_all(monkeypatch, request):
    started = []

    def start(resources, stack):
        started.append(resources.workers)
        return cluster._join(request.getfixturevalue("_cluster").scheduler_address, stack)

    monkeypatch.setattr(cluster, "_start", start)
    assert smooth("a/* out/ --workers 2 --report all.json") == 0
    assert started == [2]
    assert [job["cluster"] for job in json.loads(Path("all.json").read_text())["jobs"]] == [
        True
    ] * 2


def test_a_job_file_takes_patterns_for_every_path(scans):
    for stem in "12":
        inside = np.broadcast_to(np.arange(7) > int(stem), (8, 9, 7))
        nib.Nifti1Image(inside.astype("u1"), np.eye(4)).to_filename(f"mask{stem}.nii")
    Path("job.toml").write_text(
        'source = ["a/*.nii", "a/2.nii.gz"]\ntarget = "out/{name}"\nmask = "mask{stem}.nii"\n'
        'outside = "zero"\nsave_fit = "fit.zarr"\nlam = 2\n'
    )
    assert main(["run", "job.toml"]) == 0
    for path, empty in (("out/1.nii", 2), ("out/2.nii.gz", 3)):
        assert np.sum(~nib.load(path).get_fdata().any(axis=(0, 1))) == empty
    assert sorted(path.name for path in Path().glob("fit*")) == ["fit_1.zarr", "fit_2.zarr"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("*/1.nii out/", "would both be written"),
        ("c/*.nii out/", "Nothing matches"),
        ("a/* out/ --report a/1.nii", "is the source"),
        ("a/1.nii a/2.nii.gz a/ --overwrite", "is the source"),
    ],
)
def test_mistakes_write_nothing(line, message, capsys):
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert smooth(line) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before
