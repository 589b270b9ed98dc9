from itertools import pairwise

import numpy as np
import pytest

from scene_unmix.solver.shared import may_stop_at, remaining_distance
from tests.scenes import degraded, solved, truth


@pytest.mark.parametrize("rate", [0.6, 0.9, 0.98])
def test_it_sums_the_steps_still_to_come(rate):
    steps = (rate ** np.arange(12)).tolist()
    assert remaining_distance(steps) == pytest.approx(rate**12 / (1 - rate))


def test_small_steps_that_do_not_shrink_are_not_convergence():
    assert remaining_distance([1e-4] * 12) > 5e-3


def test_one_lull_is_not_convergence():
    assert remaining_distance([1e-2] * 11 + [1e-6]) > 1e-2


@pytest.mark.parametrize("case", [1, 5, 8])
@pytest.mark.parametrize("tol", [2e-3, 5e-4])
def test_a_run_stops_about_as_far_from_the_solution_as_it_says(case, tol):
    maps, library = truth()
    cube = degraded(maps, library, case)
    limit = solved(cube, library, tol=tol / 20)[0]
    assert np.linalg.norm(solved(cube, library, tol=tol)[0] - limit) / np.linalg.norm(limit) < 2 * tol


def test_late_rounds_that_may_stop_are_never_an_eighth_of_the_run_apart():
    stops = [number for number in range(1, 2000) if may_stop_at(number)]
    assert stops[:17] == [*range(1, 17), 18] and len(stops) < 80
    assert all(later - earlier <= max(earlier / 8, 1) for earlier, later in pairwise(stops))
