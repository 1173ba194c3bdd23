"""A pass with a halo gives what the whole array would, and reads and holds what it says."""

import gc
import threading
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.utils import key_split
from distributed import get_task_stream
from scipy.ndimage import uniform_filter

from sandwich_dask.engine.graph.chunked import normalised
from sandwich_dask.engine.halo.columns import Columns, Margin
from sandwich_dask.engine.halo.mapping import Known, map_halo
from sandwich_dask.engine.halo.reading import read_boxes

VALUES = np.random.default_rng(0).normal(size=(21, 26, 17))
SMALL = {"sandwich.task-cells": 1, "sandwich.box-cells": 900, "sandwich.plane-cells": 3000}


def box_mean(region, box, values, *factors):
    mean = uniform_filter(values * np.prod(factors, axis=0), 5, mode="nearest")
    return mean[
        tuple(slice(r.start - b.start, r.stop - b.start) for r, b in zip(region, box, strict=True))
    ]


def filtered(*arrays, chunks, cyclic=()):
    shape = arrays[0].shape
    reach = {k: Margin(2, n, k in cyclic) for k, n in enumerate(shape)}
    chunks = chunks and normalised(chunks, shape, float)
    with dask.config.set(SMALL):
        return map_halo("mean", box_mean, arrays, reach=reach, chunks=chunks, dtype=float)


def stored(chunks):
    return zarr.create_array({}, data=VALUES, chunks=chunks)


SOURCES = {
    "numpy": lambda chunks: VALUES,
    "zarr": stored,
    "from_zarr": lambda chunks: da.from_zarr(stored(chunks)),
    "sliced": lambda chunks: da.from_array(np.pad(VALUES, 1), chunks)[1:-1, 1:-1, 1:-1],
    "reduced": lambda chunks: (x := da.from_array(VALUES, chunks)) + (x.sum() - VALUES.sum()),
    "persisted": lambda chunks: (da.from_array(VALUES, chunks) * 1).persist(),
}


@pytest.mark.parametrize("cyclic", [(), (0, 1, 2)])
@pytest.mark.parametrize("chunks", [(7, 8, 6), (1, 26, 17)])
@pytest.mark.parametrize("source", SOURCES)
def test_it_equals_the_filter_of_the_whole(source, chunks, cyclic):
    expected = uniform_filter(VALUES, 5, mode="wrap" if cyclic else "nearest")
    lazy = filtered(SOURCES[source](chunks), chunks=chunks, cyclic=cyclic)
    assert lazy.chunksize == chunks
    np.testing.assert_allclose(lazy.compute(), expected, atol=1e-10)
    now = filtered(SOURCES[source](chunks), chunks=None, cyclic=cyclic)
    np.testing.assert_allclose(now, expected, atol=1e-10)


@pytest.mark.parametrize("source", ["zarr", "from_zarr", "persisted"])
def test_on_a_cluster_with_a_factor_that_broadcasts(source, client):
    factor = np.arange(17.0)
    array = SOURCES[source]((7, 8, 6))
    expected = uniform_filter(VALUES * factor, 5, mode="nearest")
    np.testing.assert_allclose(filtered(array, factor, chunks=(7, 8, 6)), expected, atol=1e-10)
    (box,) = read_boxes(array, [((3, 9), (0, 26), (5, 7))], (0, 1, 2))
    np.testing.assert_array_equal(box, VALUES[3:9, :, 5:7])


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("on_cluster", [False, True])
def test_cells_behind_a_shut_gate_are_left_unread(source, on_cluster, request):
    if on_cluster:
        request.getfixturevalue("client")
    gate, chunks = np.ones(VALUES.shape, bool), normalised((7, 13, 17), VALUES.shape, float)
    gate[:9] = False
    arrays = [SOURCES[source]((7, 13, 17)), gate]
    with dask.config.set(SMALL):
        seen = map_halo(
            "copy", first_input, arrays, reach={}, chunks=chunks, dtype=float, known=Known(gates=1)
        ).compute()
    np.testing.assert_allclose(seen[9:], VALUES[9:], atol=1e-10)
    assert source == "numpy" or not seen[:6].any()


def first_input(region, box, values, *_):
    return values


def test_a_result_keeps_its_persisted_input_alive(client):
    result = filtered(SOURCES["persisted"]((7, 8, 6)), chunks=(7, 8, 6))
    gc.collect()
    client.submit(int).result()  # any release has reached the scheduler by now
    np.testing.assert_allclose(result, uniform_filter(VALUES, 5, mode="nearest"), atol=1e-10)


def test_workers_read_nothing_until_the_order_is_set(client):
    source = zarr.create_array({}, data=np.ones((160, 8, 8)), chunks=(8, 8, 8))
    result = filtered(source, chunks=(8, 8, 8))
    with get_task_stream(client) as stream:
        assert (result.compute() == 1).all()
    tasks = sorted(stream.data, key=lambda task: task["startstops"][-1]["start"])
    steps = [key_split(task["key"]) for task in tasks]
    reads = [i for i, step in enumerate(steps) if "plane" in step]
    assert len(reads) >= 10
    counted = {task["key"] for task in tasks[: reads[0]]}
    assert sum("turn" in key_split(key) for key in counted) >= 16 + len(reads)


class Watched:
    """Counts the cells that are read, and the most whole chunks that are alive together."""

    def __init__(self, shape):
        self.shape, self.chunks, self.dtype, self.ndim = shape, (8, 8, 8), np.dtype("f4"), 3
        self.reads = self.alive = self.most = 0
        self.lock = threading.RLock()

    def count(self, change):
        with self.lock:
            self.alive += change
            self.most = max(self.most, self.alive)

    def __getitem__(self, region):
        chunk = np.ones([r.stop - r.start for r in region], "f4")
        chunk[..., 1::2] += 1e-3  # a chunk of one value would be kept as one cell
        with self.lock:
            self.reads += 1
        self.count(1)
        weakref.finalize(chunk, self.count, -1)
        return chunk


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("side", [6, 11])
def test_memory_stays_level_and_the_reads_are_as_planned(side, lazy):
    source = Watched((8 * side,) * 3)
    chunks = normalised(8, source.shape, "f4")
    reach = dict.fromkeys(range(3), Margin(1, 8 * side))
    array = da.from_array(source, 8, meta=np.empty((0, 0, 0), "f4"), name=False) if lazy else source
    with dask.config.set({"sandwich.task-cells": 1, "sandwich.plane-cells": 8 * 34**2}):
        planned = Columns(chunks, chunks, reach, 4).reads
        result = map_halo("mean", box_mean, [array], reach=reach, chunks=chunks, dtype="f4")
    target = np.zeros(source.shape, "f4")
    da.store(result, target, lock=False, scheduler="sync")
    np.testing.assert_allclose(target, 1, atol=1e-3)
    assert source.reads == round(planned * side**3)
    assert planned < 2.25
    assert source.most <= 3 * 24
