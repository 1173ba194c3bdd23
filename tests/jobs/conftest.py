import dask
import pytest

from tests.jobs.volumes import SMALL_TASKS, make_source
from tests.storage.servers import bucket, no_real_cloud, site

__all__ = ["bucket", "no_real_cloud", "site"]


@pytest.fixture(autouse=True)
def small_tasks():
    """Make a task of each chunk, so that small volumes have many."""
    with dask.config.set(SMALL_TASKS):
        yield


@pytest.fixture
def source(tmp_path):
    return make_source(tmp_path / "in.zarr")


@pytest.fixture
def target(tmp_path):
    """Alone in its folder, so that any litter beside it shows."""
    return tmp_path / "results" / "out.zarr"
