import threading
import warnings

import numpy as np
import pytest

import sandwich_dask as sd
from sandwich_dask.errors import ignoring


def test_a_warning_points_at_the_line_that_called():
    waves = np.sin(np.arange(400) / 12)
    with pytest.warns(sd.KnotsWarning) as issued:
        sd.smooth(waves, knots=12)
    assert issued[0].filename == __file__


def test_ignoring_spares_other_threads_and_other_messages():
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with ignoring(UserWarning, "noise"):
            warnings.warn("noise here", stacklevel=1)
            warnings.warn("news", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=("noise there",))
            other.start()
            other.join()
        assert warnings.filters == before
    assert [str(warning.message) for warning in issued] == ["news", "noise there"]
