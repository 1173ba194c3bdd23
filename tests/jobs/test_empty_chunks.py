"""Chunks with no observed cell are spared the work, and the result is the same."""

import dask.array as da
import numpy as np
import pytest
import zarr
from nilearn.datasets import load_mni152_brain_mask, load_mni152_template
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import sandwich_dask as sd
from bench import brain
from sandwich_dask.models.grid.result.local import BoxSmoother
from sandwich_dask.storage.presence import GuardedStore
from tests.formats.ome.test_image import write_image
from tests.jobs.volumes import dense_smooth, files, interrupt, make_source, read

pytestmark = pytest.mark.filterwarnings("ignore::sandwich_dask.errors.SandwichWarning")
SHAPE, CHUNKS = (2304, 64), (64, 32)
SPECIMEN = np.s_[650:830, 3:60]  # in 6 of the 72 chunks
OCCUPIED = {f"c/{i}/{j}" for i in (10, 11, 12) for j in (0, 1)}


@pytest.fixture(autouse=True)
def streamed(monkeypatch):
    """So small a source would be read whole, once."""
    monkeypatch.setattr("sandwich_dask.models.grid.noise._HELD_CELLS", 0)


def specimen(outside, dtype="f4"):
    values = np.full(SHAPE, outside, dtype)
    truth = brain.tiled(SPECIMEN, brain.crop()[:, :, 64])
    values[SPECIMEN] = np.random.default_rng(0).normal(1000 * (1 + truth), 50)
    return values


def stored(path, outside, dtype="f4", **layout):
    return make_source(path, specimen(outside, dtype), chunks=CHUNKS, fill_value=outside, **layout)


def chunk_keys(path):
    return {key for key in files(path) if key.startswith("c/")}


def calls_of(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a[1]) or real(*a, **k))
    return calls


@pytest.mark.parametrize("method", ["sandwich", "gaussian", "adaptive"])
@pytest.mark.parametrize(
    ("outside", "dtype", "options"),
    [
        (np.nan, "f4", {}),
        (0, "u2", {}),
        (700, "i2", {"clip": (900, None)}),
        (0, "u2", {"missing": 0}),
    ],
)
def test_a_sparse_store_gives_what_the_array_in_memory_does(
    method, outside, dtype, options, tmp_path, target
):
    source = stored(tmp_path / "in.zarr", outside, dtype)
    assert chunk_keys(source) == OCCUPIED
    sd.smooth_store(source, target, method=method, **options)
    expected = sd.smooth(specimen(outside, dtype), method=method, **options)
    assert_allclose(read(target), expected, atol=0.05)


@pytest.mark.parametrize("layout", [{}, {"shards": (128, 64)}, {"zarr_format": 2}])
@pytest.mark.parametrize("fill", [0, -3.5])
def test_unwritten_chunks_hold_their_fill_value_on_the_global_path(layout, fill, tmp_path, target):
    source = stored(tmp_path / "in.zarr", fill, "f8", **layout)
    sd.smooth_store(source, target, knots=20, lam=2.0)
    assert_allclose(read(target), dense_smooth(specimen(fill, "f8"), knots=20), atol=1e-7)


def test_a_constant_has_no_slope_and_is_counted_when_clipped(tmp_path, target):
    source = stored(tmp_path / "in.zarr", 700)
    options = {"derivative": (1, 0), "clip": (800, None), "dtype": "u1"}
    report = sd.smooth_store(source, target, **options)
    fit = sd.fit(specimen(700))
    assert_allclose(
        read(target.with_name("out_derivative.zarr")), fit.derivative((1, 0)), atol=0.01
    )
    assert report.fits[""]["clip"]["cells"] == np.count_nonzero(fit.fitted() < 800)
    assert report.clipped[""] == read(target).size


@pytest.mark.parametrize("options", [{}, {"knots": (400, 20), "lam": 1.0}], ids=["local", "global"])
def test_unwritten_chunks_are_neither_requested_nor_stored(
    options, bucket, tmp_path, target, monkeypatch
):
    bucket.upload(stored(tmp_path / "in.zarr", np.nan), "in.zarr")
    asked = calls_of(monkeypatch, GuardedStore, "get")
    sd.smooth_store(bucket.url("in.zarr"), target, storage_options=bucket.options, **options)
    assert {key for key in asked if key.startswith("c/")} == OCCUPIED
    assert chunk_keys(target) == OCCUPIED
    assert_array_equal(np.isnan(read(target)), np.isnan(specimen(np.nan)))


def test_a_users_store_that_lists_no_chunks_is_still_read(tmp_path, target):
    class Reticent(zarr.storage.WrapperStore):
        async def list_prefix(self, prefix):
            yield "zarr.json"

    values = specimen(0, "f8")
    store = zarr.create_array({}, data=values, chunks=CHUNKS).store
    sd.smooth_store(Reticent(store), target, knots=20, lam=2.0)
    assert_allclose(read(target), dense_smooth(values, knots=20), atol=1e-7)


def test_boxes_far_from_the_data_are_not_smoothed(tmp_path, target, monkeypatch):
    regions = calls_of(monkeypatch, BoxSmoother, "__call__")
    sd.smooth_store(stored(tmp_path / "in.zarr", 0), target)
    assert regions
    assert all(rows.start >= 512 and rows.stop <= 1024 for rows, _ in regions)


@pytest.mark.parametrize("gate", ["mask", "weights"])
def test_the_writing_pass_reads_no_chunk_that_is_masked_out(gate, tmp_path, target, monkeypatch):
    inside = np.isfinite(specimen(np.nan))
    values = np.where(inside, specimen(0), np.random.default_rng(1).normal(size=SHAPE))
    source = zarr.open_array(make_source(tmp_path / "in.zarr", values, chunks=CHUNKS), mode="r")
    result = sd.smooth(source, **{gate: inside})
    regions = calls_of(monkeypatch, zarr.Array, "__getitem__")
    assert_allclose(result.compute(), sd.smooth(values, **{gate: inside}), atol=0.05)
    assert {(rows.start // 64, columns.start // 32) for rows, columns in regions} == {
        (i, j) for i in (10, 11, 12) for j in (0, 1)
    }

    mask = make_source(tmp_path / "mask.zarr", inside.astype("u1"), chunks=CHUNKS)
    sd.smooth_store(source, target, **{gate: mask})
    assert_allclose(read(target), result, atol=0.05)


def test_the_summary_counts_the_observed_cells_alone(small_core, monkeypatch):
    monkeypatch.setattr("sandwich_dask.models.grid.survey.TILE_CELLS", 2**12)
    monkeypatch.setattr("sandwich_dask.models.grid.survey.SURVEY_CELLS", 2**15)
    truth = brain.tiled([slice(256)] * 2, brain.crop()[:, :, 64])
    alone = np.random.default_rng(0).normal(truth, 0.05)
    fit = sd.fit(np.pad(alone, ((256, 1024), (512, 768)), constant_values=np.nan))
    assert fit.summary()["path"] == "local"
    assert fit.edf == pytest.approx(sd.fit(alone).edf, rel=0.2)


@pytest.mark.parametrize(
    "options", [{}, {"knots": (400, 20), "lam": 1.0}, {"clip": (0, None)}, {"method": "gaussian"}]
)
def test_users_may_write_to_the_blocks_of_a_lazy_result(options):
    result = sd.smooth(da.from_array(specimen(np.nan), CHUNKS), **options)
    cleared = result.map_blocks(np.nan_to_num, copy=False).compute()
    assert_array_equal(cleared, np.nan_to_num(result.compute()))


def test_the_error_bars_of_a_brain_in_a_void_cover_the_truth(tmp_path, target):
    truth = np.asarray(load_mni152_template().dataobj, "f4")
    truth, inside = truth / truth.max(), np.asarray(load_mni152_brain_mask().dataobj) > 0
    source, place = tmp_path / "in.zarr", np.s_[100:297, 150:383, 40:229]
    layout = {"shape": (400, 448, 400), "chunks": (64,) * 3, "fill_value": np.nan}
    noisy = np.where(inside, np.random.default_rng(0).normal(truth, 0.06), np.nan)
    zarr.create_array(source, dtype="f4", **layout)[place] = noisy
    report = sd.smooth_store(source, target, standard_error=True)
    assert report.fits[""]["sigma"] == pytest.approx(0.06, rel=0.05)
    paths = target, target.with_name("out_standard_error.zarr")
    fitted, errors = (zarr.open_array(path)[place] for path in paths)
    assert 0.9 < (np.abs(fitted - truth) < 1.96 * errors)[inside].mean() < 0.99


def test_a_sparse_job_resumes(tmp_path, target):
    source = stored(tmp_path / "in.zarr", np.nan)
    sd.smooth_store(source, tmp_path / "calm.zarr")
    interrupt(source, target, done=150)
    report = sd.smooth_store(source, target)
    assert min(report.chunks_resumed, report.chunks_written) > 0
    assert files(target) == files(tmp_path / "calm.zarr")


def test_the_pyramid_of_a_sparse_image(tmp_path, target):
    data = np.zeros((1, 1, 1, 128, 128), "f4")
    data[..., :24, :24] = np.random.default_rng(0).normal(9, 1, (24, 24))
    root = zarr.create_group(tmp_path / "in.zarr")
    write_image(root, data, "0.5", chunks=(1, 1, 1, 8, 8))
    sd.smooth_store(tmp_path / "in.zarr", target, method="gaussian", fwhm=0.5 * 2.3548200450309493)
    expected = gaussian_filter(data[0, 0, 0], 1)
    assert_allclose(read(target, "s0")[0, 0, 0, 8:, 8:], expected[8:, 8:], atol=0.01)
    means = read(target, "s0").reshape(32, 4, 32, 4).mean((1, 3))
    assert_allclose(read(target, "s2")[0, 0, 0], means, atol=1e-5)
