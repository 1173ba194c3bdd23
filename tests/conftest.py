import dask
import pytest


@pytest.fixture
def tiny_tasks():
    """Make small arrays take the paths of large ones: many tasks, and a core in many blocks."""
    settings = {"task-cells": 1, "block-cells": 60, "gather-cells": 0}
    with dask.config.set({f"sandwich.{name}": value for name, value in settings.items()}):
        yield


@pytest.fixture
def small_core(monkeypatch):
    """Make arrays of some 50 cells a side large: surveyed, and if detailed then solved locally."""
    monkeypatch.setattr("sandwich_dask.models.grid.knots.SMALL_COEFFICIENTS", 2**13)
    monkeypatch.setattr("sandwich_dask.models.grid.result.local._TILE_CELLS", 2**15)
    settings = {"task-cells": 2**12, "box-cells": 2**18, "plane-cells": 2**17}
    with dask.config.set({f"sandwich.{name}": value for name, value in settings.items()}):
        yield


@pytest.fixture(scope="session")
def _cluster():
    from tests.clusters import two_workers

    with two_workers() as cluster:
        yield cluster


@pytest.fixture
def client(_cluster):
    """The current client, on two worker processes that the whole run shares."""
    from distributed import Client

    with Client(_cluster) as client:
        yield client
