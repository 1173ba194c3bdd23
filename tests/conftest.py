import dask
import pytest


@pytest.fixture
def tiny_tasks():
    """Make small arrays take the paths of large ones: many tasks, and a core in many blocks."""
    settings = {"task-cells": 1, "block-cells": 60, "gather-cells": 0}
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
