"""A job leaves the rest of its process alone."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from dask.base import get_scheduler
from dask.callbacks import Callback

import sandwich_dask as sd
from tests.jobs.volumes import FIXED


def elsewhere(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def test_another_threads_warning_arrives_at_once_and_is_not_the_jobs(source, target):
    arrived = []

    def progress(label, done, total):
        before = len(issued)
        elsewhere(warnings.warn, "the host's", sd.KnotsWarning)
        arrived.append(len(issued) - before)

    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        report = sd.smooth_store(source, target, progress=progress, **FIXED)
    assert set(arrived) == {1}
    assert report.warnings == ()


@pytest.mark.parametrize("cluster", [False, True])
def test_another_threads_graphs_keep_their_scheduler(source, target, cluster, request):
    address = request.getfixturevalue("_cluster").scheduler_address if cluster else None
    seen = set()

    def progress(label, done, total):
        seen.add((elsewhere(get_scheduler), dask.config.get("scheduler", None), *Callback.active))

    extras = {"save_fit": target.with_name("fit.zarr"), "plot": target.with_name("fit.png")}
    with dask.config.set({"sandwich.gather-cells": 0}):
        sd.smooth_store(source, target, scheduler=address, progress=progress, **extras, **FIXED)
    assert seen == {(None, None)}


def test_the_hosts_own_callbacks_still_see_the_jobs_tasks(source, target):
    tasks, steps = [], []
    with Callback(posttask=lambda key, *_: tasks.append(key)):
        sd.smooth_store(source, target, progress=lambda *step: steps.append(step), **FIXED)
    assert len(tasks) >= sum(done > 0 for _, done, _ in steps) > 0


def test_huge_chunks_are_warned_of_before_any_is_read(source, target, monkeypatch):
    monkeypatch.setattr("sandwich_dask.engine.passes.plan._HUGE_TASK", 0)
    steps = []
    with pytest.raises(sd.MemoryWarning):
        sd.smooth_store(source, target, progress=lambda *step: steps.append(step), **FIXED)
    assert steps == []
