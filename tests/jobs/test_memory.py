import json
import sys

import pytest

from bench import harness


@pytest.mark.skipif(sys.platform == "win32", reason="needs the peak memory of a child")
@pytest.mark.parametrize(
    ("shape", "chunks", "flags"),
    [
        ((256, 384, 384), (128,) * 3, []),
        ((30, 64, 128, 128), (1, 64, 128, 128), ["--dim", "1,2,3"]),
    ],
)
def test_the_measured_peak_stays_within_the_projection(shape, chunks, flags, tmp_path):
    source, report = harness.write_volume(tmp_path / "in", shape, chunks), tmp_path / "report.json"
    cost = harness.measure(harness.sandwich(source, tmp_path / "out", *flags, "--report", report))
    projected = json.loads(report.read_text())["plans"][""]["peak_memory"]
    assert 0.4 * projected < cost.peak <= projected
