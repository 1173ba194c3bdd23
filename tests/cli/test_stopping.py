import signal
import subprocess
import sys

import pytest

from sandwich_dask.cli.stopping import Stopped, stop_on_signals


def test_an_echo_of_the_signal_spares_the_clean_up():
    before, cleaned = signal.getsignal(signal.SIGTERM), []

    def job():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGTERM)
            cleaned.append(True)

    with pytest.raises(Stopped, match="SIGTERM"), stop_on_signals():
        job()
    assert cleaned
    assert signal.getsignal(signal.SIGTERM) is before


def test_a_later_signal_ends_a_clean_up_that_hangs():
    script = """
import signal, time
from sandwich_dask.cli.stopping import stop_on_signals

with stop_on_signals():
    try:
        signal.raise_signal(signal.SIGINT)
    finally:
        time.monotonic = lambda later=time.monotonic() + 3: later
        signal.raise_signal(signal.SIGINT)
        print("still cleaning")
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (130, "", "")
