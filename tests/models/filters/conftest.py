import dask
import pytest


@pytest.fixture
def small_boxes():
    """Filter each chunk of a small array by itself, though its halo outweighs it."""
    with dask.config.set({"sandwich.task-cells": 1, "sandwich.box-cells": 32}):
        yield
