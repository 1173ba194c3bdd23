from tests.faults.campaign import KINDS, METHODS, run
from tests.faults.stage import Stage
from tests.storage.servers import bucket, no_real_cloud

__all__ = ["bucket", "no_real_cloud"]


def test_a_quick_campaign_on_loopback(bucket, tmp_path):
    """Each job is judged as it ends. `make faults` runs a long campaign against a real server."""
    with Stage(bucket, tmp_path, apart=False) as stage:
        counts = run(stage, seed=0, faults=20, seconds=280)
    assert set(+counts["by method"]) == set(METHODS)
    assert set(+counts["where"]) == set(KINDS)
