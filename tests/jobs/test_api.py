"""What a job writes, and what it refuses to touch."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

from sandwich_dask.errors import InputError
from sandwich_dask.jobs.api import smooth_store
from sandwich_dask.labelled.loading import load_fit
from tests.jobs.volumes import (
    CHUNK_COUNT,
    FIXED,
    assert_smoothed,
    dense_smooth,
    files,
    make_dataset,
    make_source,
    read,
    volume,
)


@pytest.mark.parametrize(
    "layout", [{}, {"zarr_format": 2}, {"chunks": (4, 4, 4), "shards": (8, 8, 8)}]
)
def test_the_target_is_the_dense_smooth_in_the_layout_of_the_source(layout, source, target):
    before = files(make_source(source, **layout))
    report = smooth_store(source, target, **FIXED)
    assert_smoothed(target)
    given, made = zarr.open_array(source), zarr.open_array(target)
    assert (made.chunks, made.shards) == (given.chunks, given.shards)
    assert made.metadata.zarr_format == given.metadata.zarr_format
    assert made.attrs["sandwich"]["settings"]["knots"] == 5
    assert (report.status, report.chunks_written) == ("written", CHUNK_COUNT)
    assert os.listdir(target.parent) == [target.name]
    assert files(source) == before


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_each_variable_takes_the_options_for_its_own_dimensions(zarr_format, tmp_path, target):
    source = make_dataset(tmp_path / "set.zarr", zarr_format)
    options = {"dim": ["z", "y"], "lam": {"z": 2, "y": 2}, "knots": 5}
    smooth_store(source, target, **options)
    y = np.arange(20.0) ** 1.2
    with xr.open_zarr(target, consolidated=True) as result:
        np.testing.assert_allclose(result.a, dense_smooth(volume(), (0, 1), coords={1: y}))
        np.testing.assert_allclose(result.b, dense_smooth(volume(1)[0], (0,), coords={0: y}))
        assert result.attrs["title"] == "Test"
    assert smooth_store(source, target, **options).status == "unchanged"
    with pytest.raises(InputError, match="Variable 'b': lam has 3 values"):
        smooth_store(source, target, lam=[1, 2, 3])
    with pytest.raises(InputError, match="names 'w'"):
        smooth_store(source, target, dim=["y", "w"])


@pytest.mark.parametrize(
    "options", [{"axis": (0, -1)}, {"dim": ["dim_0", "2"]}, {"per": 1}, {"per": "dim_1"}]
)
def test_axes_go_by_name_or_by_position(options, source, target):
    smooth_store(source, target, **options, **FIXED)
    assert_smoothed(target, axes=(0, 2))


def test_given_coordinates_replace_even_steps(source, target):
    y = np.arange(20.0) ** 1.5
    smooth_store(source, target, coords={1: y}, **FIXED)
    assert_smoothed(target, coords={1: y})


def test_a_scan_gains_time_from_dim_t(tmp_path, target):
    nibabel = pytest.importorskip("nibabel")
    values = np.random.default_rng(0).normal(size=(7, 8, 7, 9))
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), tmp_path / "scan.nii")
    smooth_store(tmp_path / "scan.nii", target, dim="t", **FIXED)
    assert_smoothed(target, values)
    smooth_store(tmp_path / "scan.nii", target, dim="3", overwrite=True, **FIXED)
    assert_smoothed(target, values, axes=[3])


def test_the_attributes_hold_the_chosen_lam(source, target, tmp_path):
    smooth_store(source, target, knots=5, save_fit=tmp_path / "fit.zarr")
    lams = load_fit(tmp_path / "fit.zarr").lam
    record = json.dumps(zarr.open_array(target).attrs["sandwich"])
    expected = volume()
    for axis, lam in enumerate(lams):
        assert repr(lam) in record
        expected = dense_smooth(expected, [axis], lam=lam)
    np.testing.assert_allclose(read(target), expected, atol=1e-9)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("option", "path", "relation"),
    [
        ("target", "in.zarr", "is"),
        ("target", "in.zarr/../in.zarr/", "is"),
        ("target", "link", "is"),
        ("target", "in.zarr/new/out.zarr", "lies inside"),
        ("target", "link/c", "lies inside"),
        ("target", ".", "contains"),
        ("report", "link/zarr.json", "lies inside"),
        ("plot", "in.zarr/a.png", "lies inside"),
        ("save_fit", "link", "is"),
    ],
)
def test_no_output_may_touch_the_source(option, path, relation, overwrite, source, target):
    (source.parent / "link").symlink_to(source)
    before = files(source.parent)
    arguments = {"target": target, option: f"{source.parent}/{path}"}
    with pytest.raises(InputError, match=f"{relation} the source"):
        smooth_store(source, **arguments, overwrite=overwrite)
    assert files(source.parent) == before


def test_a_target_that_the_source_links_into_is_refused(source, target):
    make_source(target)
    (source / "c/0/0/0").unlink()
    (source / "c/0/0/0").symlink_to(target / "c/0/0/0")
    with pytest.raises(InputError, match="the source links to"):
        smooth_store(source, target, overwrite=True)


def test_a_sibling_may_not_be_the_source_nor_a_report_lie_in_the_target(tmp_path):
    source, target = make_source(tmp_path / "a_standard_error.zarr"), tmp_path / "a.zarr"
    with pytest.raises(InputError, match="is the source"):
        smooth_store(source, target, standard_error=True, overwrite=True)
    with pytest.raises(InputError, match="lies inside the target"):
        smooth_store(source, target, report=target / "report.json")
    assert not target.exists()


def test_an_existing_store_is_replaced_only_on_request(source, target):
    before = files(make_source(target, np.ones((30, 30, 30))))
    for dry_run in (False, True):
        with pytest.raises(InputError, match=r"already exists\. .*--overwrite"):
            smooth_store(source, target, dry_run=dry_run)
    assert files(target) == before
    smooth_store(source, target, overwrite=True, **FIXED)
    assert_smoothed(target)
    assert len(files(target.parent)) == CHUNK_COUNT + 1


@pytest.mark.parametrize(
    ("name", "precious"),
    [("out.zarr", "out.zarr/thesis.txt"), ("out", "out"), ("o.nc", "o.nc"), ("o.nc", "o.nc/a")],
)
def test_overwrite_spares_what_is_no_array(name, precious, tmp_path):
    path = tmp_path / "mine" / precious
    path.parent.mkdir(parents=True)
    path.write_text("years of work")
    with pytest.raises(InputError, match="never replaced"):
        smooth_store(make_dataset(tmp_path / "in"), tmp_path / "mine" / name, overwrite=True)
    assert files(tmp_path / "mine") == {precious: b"years of work"}


def test_an_empty_folder_will_do_and_a_link_stays_a_link(source, target, tmp_path):
    target.mkdir(parents=True)
    (tmp_path / "latest").symlink_to(target)
    smooth_store(source, tmp_path / "latest", **FIXED)
    assert (tmp_path / "latest").is_symlink()
    assert_smoothed(target)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "absent.zarr"}, "source .*absent.zarr does not exist"),
        ({"source": np.ones(3)}, "source: Expected a path"),
        ({"mask": "absent.zarr"}, "mask .* does not exist"),
        ({"target": "http://127.0.0.1:9/out.zarr"}, "can only be read"),
        ({"lam": -1}, "lam"),
        ({"dim": "dim_0", "axis": 0}, "only one"),
        ({"derivative": 4}, "order"),
        ({"dtype": "complex64"}, "dtype is"),
        ({"dtype": "uint61"}, "dtype is"),
        ({"dtype": "uint8", "mask": np.ones(12, bool)}, "fill=True"),
        ({"plot": "picture.txt"}, "End its name"),
        ({"overwrite": "false"}, "True or False"),
        ({"workers": 0}, "workers is 0"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:9"}, "only one"),
        ({"memory_limit": "plenty"}, "memory_limit is"),
        ({"memory_limit": "10MB"}, "memory limit is"),
        ({"memory_limit": "10MB", "workers": 2, "dry_run": True}, "memory limit is"),
    ],
)
def test_a_mistake_is_refused_before_any_read_or_write(options, message, source, target):
    for chunk in (source / "c").glob("*/*/*"):
        chunk.write_bytes(b"unreadable")
    with pytest.raises(InputError, match=message):
        smooth_store(**{"source": source, "target": target, **options})
    assert not target.parent.exists()


def test_a_corrupt_chunk_leaves_nothing(source, target):
    (source / "c/1/1/1").write_bytes(b"torn")
    with pytest.raises(InputError, match=r"in\.zarr"):
        smooth_store(source, target)
    assert os.listdir(target.parent) == []


def test_a_dry_run_of_a_terabyte_lists_and_writes_nothing(tmp_path, target, monkeypatch):
    source = tmp_path / "huge.zarr"
    zarr.create_array(source, shape=(6400,) * 3, chunks=(128,) * 3, dtype="f4")
    monkeypatch.setattr("sandwich_dask.storage.disk._scan_folder", None)
    report = smooth_store(source, target, dry_run=True, workers=2)
    assert report.status == "planned"
    assert report.as_dict()["plans"][""]["bytes_read"] == 4 * 6400**3
    assert not target.parent.exists()


def test_a_local_job_imports_nothing_heavy(source, target):
    heavy = {"distributed", "xarray", "obstore", "matplotlib", "botocore"}
    script = (
        "import sys, dask.array, zarr; before = set(sys.modules)\n"
        "from sandwich_dask.jobs.api import smooth_store\n"
        "smooth_store(*sys.argv[1:], lam=1)\n"
        f"print(sorted((set(sys.modules) - before) & {heavy}))"
    )
    command = [sys.executable, "-c", script, source, target]
    assert subprocess.check_output(command, text=True) == "[]\n"
