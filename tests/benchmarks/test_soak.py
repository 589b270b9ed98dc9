import pytest

from benchmarks.soak import soak
from tests.run.runs import UNCONVERGED


@pytest.mark.slow
@pytest.mark.filterwarnings(UNCONVERGED, "ignore::scene_unmix.ResultWarning")
def test_runs_outlive_the_death_of_all_their_workers(tmp_path):
    assert list(soak(tmp_path, runs=3)) == ["the unbroken answer"] * 3
