"""Drive the formats as a job does, with a known function in the place of the smoother."""

import pickle

import dask.array as da
import numpy as np
import pytest
from zarr.storage import LocalStore

from sandwich_dask.formats import sources, targets
from sandwich_dask.formats.common.base import Output
from sandwich_dask.formats.common.reading import read_whole
from sandwich_dask.storage.location import Location


def _variables(path, names=(), dims=(), **selection):
    return sources.open_source(Location.parse(path), **selection).variables(names, dims)


@pytest.fixture
def variables():
    return _variables


@pytest.fixture
def values():
    """The one variable at a path, read as a worker would read it."""

    def read(path, *names):
        (variable,) = _variables(path, names)
        return read_whole(pickle.loads(pickle.dumps(variable.data)))

    return read


@pytest.fixture
def add_half():
    """Write ``source + 0.5`` to ``target``, as ``dtype``, with the record ``{"lam": [2.0]}``."""

    def convert(
        source_path, target_path, *, names=(), dtype="float32", suffixes=("",), **selection
    ):
        source = sources.open_source(Location.parse(source_path), **selection)
        outputs = [
            Output(
                variable,
                (da.from_array(variable.data, variable.data.chunks, name=False) + 0.5).astype(
                    dtype
                ),
                suffix,
                {"lam": (np.float64(2),)},
            )
            for variable in source.variables(names, ())
            for suffix in suffixes
        ]
        if targets.target_kind(source, Location.parse(target_path), dtype) == "file":
            targets.write_file(source, outputs, target_path, lambda piece, *_: piece.compute())
        else:
            targets.write_zarr(
                source,
                outputs,
                LocalStore(target_path),
                lambda data, array: da.store(data, array, lock=False),
                target_path.name,
            )
        assert targets.is_result(Location.parse(target_path))
        return target_path

    return convert


@pytest.fixture
def noise():
    """Seeded whole numbers below 200, which every dtype holds."""
    rng = np.random.default_rng(5)
    return lambda *shape, dtype="uint16": rng.integers(0, 200, shape).astype(dtype)
