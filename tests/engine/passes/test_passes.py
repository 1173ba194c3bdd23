import collections
import os
import pickle
import subprocess
import sys
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.system import CPU_COUNT
from numpy.testing import assert_allclose

import sandwich_dask as sd
from sandwich_dask.engine.runtime.execution import reporting
from sandwich_dask.models.grid.api import plan
from tests import dense


class Counting(zarr.storage.WrapperStore):
    reads = collections.Counter()  # noqa: RUF012

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("c/"):
            self.reads[key] += 1
        return await super().get(key, prototype, byte_range)


@pytest.mark.parametrize("through", [lambda stored: stored, da.from_zarr])
@pytest.mark.parametrize("memory", [0, 2**26])
def test_a_fit_and_all_its_outputs_read_each_chunk_once(through, memory, tiny_tasks):
    y = dense.noisy((20, 21, 22))
    stored = zarr.create_array(Counting(zarr.storage.MemoryStore()), data=y, chunks=(8, 8, 8))
    Counting.reads.clear()
    with dask.config.set({"sandwich.memory-cells": memory, "sandwich.block-cells": 2000}):
        fit = sd.fit(through(stored))
    fitted, *_ = dask.compute(fit.fitted(), fit.standard_error(), fit.derivative((1, 0, 0)))
    assert list(Counting.reads.values()) == [1] * 27
    assert_allclose(fitted, sd.smooth(y), atol=1e-8)


@pytest.mark.parametrize("level", [0, 1e4])
def test_float32_products_hold_the_output_to_rounding(level):
    y = (level + dense.noisy((70, 72, 74))).astype("f4")
    expected = sd.fit(y.astype(float))
    fit = sd.fit(da.from_array(y, 40))
    assert_allclose(fit.lam, expected.lam, rtol=1e-6)
    assert_allclose(fit.fitted(), expected.fitted(), rtol=4e-7, atol=4e-6)


def test_float32_is_given_up_where_coefficients_dwarf_the_data():
    y = dense.noisy((60, 8)).astype("f4")
    fit = sd.fit(y, 0, knots=56, lam=0)
    assert_allclose(fit.fitted(), sd.smooth(y.astype(float), 0, knots=56, lam=0), atol=1e-6)


@pytest.mark.parametrize("chunks", [(16, 16, 16), (1, 512, 512)])
def test_tiny_chunks_are_grouped(chunks):
    tasks = [max(sizes) for sizes in plan(da.zeros((512,) * 3, chunks=chunks)).task_chunks]
    assert 2**20 <= np.prod(tasks) < 2**21
    assert not any(np.mod(tasks, chunks))


def test_a_terabyte_gets_fewer_and_larger_tasks():
    stored = zarr.create_array({}, shape=(4096, 8192, 8192), chunks=(128,) * 3, dtype="f4")
    assert plan(stored).as_dict()["task_chunks"] == [256] * 3


def test_huge_chunks_get_a_warning_with_their_memory():
    def refuse(block):
        raise LookupError

    huge = da.zeros(1).map_blocks(refuse, chunks=(700,) * 3, new_axis=(1, 2), dtype="f4")
    with pytest.warns(sd.MemoryWarning, match=r"700 x 700 x 700 need about [\d.]+ GiB"):
        plan(huge).warn_of_huge_chunks()
    with pytest.raises(sd.MemoryWarning):  # as an error, it shows that it comes before the read
        sd.fit(huge)


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("wrap", [np.asarray, lambda y: da.from_array(y, 10**5)])
def test_a_million_samples_form_no_dense_matrix(wrap):
    truth = np.sin(np.linspace(0, 60, 10**6))
    y, results = wrap(truth + np.random.default_rng(0).normal(0, 1, 10**6)), []
    assert peak_of(lambda: results.append(np.asarray(sd.smooth(y, knots=500)))) < 400e6
    assert np.std(results[0] - truth) < 0.015


def test_memory_on_threads_does_not_follow_the_length_of_a_series():
    def smooth(length):
        series = da.random.default_rng(0).random((length, 40, 40, 40), chunks=(2, -1, -1, -1))
        sd.smooth(series, (1, 2, 3), lam=1).sum().compute()

    settings = {"task-cells": 2**16, "memory-cells": 2**22}
    with dask.config.set({f"sandwich.{k}": v for k, v in settings.items()}, scheduler="sync"):
        smooth(2)
        assert peak_of(lambda: smooth(200)) < 0.15 * 200 * 40**3 * 8


def test_a_spilled_fit_pickles_and_a_full_disk_is_named(tiny_tasks, tmp_path):
    y = dense.noisy((20, 21))
    with dask.config.set({"sandwich.memory-cells": 0}):
        result = sd.smooth(da.from_array(y, 8))
        assert_allclose(pickle.loads(pickle.dumps(result)), sd.smooth(y), atol=1e-8)
        unusable = dask.config.set(temporary_directory=str(tmp_path / "absent"))
        with unusable, pytest.raises(sd.TransientError, match="DASK_TEMPORARY_DIRECTORY"):
            sd.fit(da.from_array(y, 8))


def test_graphs_grow_linearly_and_hold_each_matrix_once():
    def sizes(count):
        fit = sd.fit(
            da.random.default_rng(0).random((600 * count, 40), chunks=(600, 40)), lam=1, knots=20
        )
        graph = dict(fit.fitted().__dask_graph__())
        tasks = [task for task in graph.values() if getattr(task, "dependencies", None)]
        return len(graph), max(len(pickle.dumps(task)) for task in tasks)

    (few, small), (many, large) = sizes(10), sizes(100)
    assert many <= 10 * few
    assert max(small, large) < 2000


def test_a_job_that_cannot_fit_names_knots_that_do():
    volume = da.zeros((512, 768, 768), chunks=128, dtype="f4")
    with pytest.raises(
        sd.InputError, match=r"memory limit of \d+MB, or knots ([\d,]+)\."
    ) as caught:
        plan(volume).require_memory(500e6, 2)
    knots = [int(k) for k in str(caught.value).split()[-1].rstrip(".").split(",")]
    assert plan(volume, knots=knots).peak_memory(2) <= 500e6


BLAS_CHECK = """
import dask.array as da, numpy as np, threadpoolctl, sandwich_dask as sd
from sandwich_dask.engine.passes import one_chunk

result = sd.smooth(da.random.random((200, 200), chunks=20), knots=20, lam=1)
(pool, *_) = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
before, seen, original = pool.num_threads, set(), one_chunk.reconstruct
one_chunk.reconstruct = lambda *given: seen.add(pool.num_threads) or original(*given)
result.compute(num_workers=4)
print(before, *seen, pool.num_threads)
"""


@pytest.mark.skipif(CPU_COUNT < 2, reason="BLAS has one thread anyway")
def test_tasks_get_one_blas_thread_and_the_limit_is_lifted():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", BLAS_CHECK], env=environment)
    assert printed.split() == [b"2", b"1", b"2"]


def test_progress_runs_from_zero_to_the_total(tiny_tasks):
    calls = []
    with reporting(lambda *call: calls.append(call)):
        sd.fit(da.from_array(dense.noisy((20, 21)), 8))
    total = calls[0][2]
    assert calls == [("fit", done, total) for done in range(total + 1)]
