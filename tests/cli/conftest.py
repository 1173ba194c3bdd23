import numpy as np
import pytest
import zarr

from sandwich_dask.cli.main import main


@pytest.fixture
def volume(tmp_path, monkeypatch):
    """A noisy volume, stored as in.zarr in a new working folder."""
    monkeypatch.chdir(tmp_path)
    z, y, x = np.ogrid[:12, :20, :24]
    signal = np.sin(z / 3) * np.cos(y / 4) + np.sin(x / 4)
    data = signal + np.random.default_rng(0).normal(0, 0.3, signal.shape)
    zarr.create_array("in.zarr", data=data, chunks=(6, 10, 12), dimension_names=("z", "y", "x"))
    return data


@pytest.fixture
def sandwich(capsys):
    """Run the command in this process: its status, standard output and standard error."""

    def sandwich(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return status, out, err

    return sandwich
