import re
from dataclasses import asdict, replace
from functools import cache

import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.errors import InfeasibleError, InputError
from tests.conic import conic_optimum
from tests.scenes import degraded, solved, truth

MAPS, LIBRARY = truth((9, 7), bands=12, materials=3, library_size=5, smoothness=3)
CUBE = degraded(MAPS, LIBRARY, 5)
MODEL = su.Constrained(lambda1=0.2, lambda2=0.3, lambda3=0.1, epsilon=1.4, eta=15, omega=0.1)


def optimum(cube, library, model, regularizer="htv"):
    return conic_optimum(cube.astype(float), library, **asdict(model), regularizer=regularizer)


@cache
def least_epsilon():
    return conic_optimum(CUBE.astype(float), LIBRARY, **asdict(MODEL) | {"epsilon": None})[2]


def assert_optimal(cube, library, model, regularizer="htv", known=None, **options):
    best, stripe, value = known or optimum(cube, library, model, regularizer)
    maps, result = solved(cube, library, model=model, regularizer=regularizer, stripes="columns", **options)
    assert result.attrs["converged"]
    np.testing.assert_array_equal(np.isnan(maps), np.isnan(best))
    assert np.sqrt(np.nansum((maps - best) ** 2) / np.nansum(best**2)) < 1e-3
    np.testing.assert_allclose(result["stripe"].values.T, stripe, atol=2e-3)
    assert result.attrs["objective"] == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("regularizer", ["htv", "sstv", "hsstv", "none"])
def test_it_reaches_the_optimum_of_a_conic_solver(regularizer):
    known = optimum(CUBE, LIBRARY, MODEL, regularizer)
    assert_optimal(CUBE, LIBRARY, MODEL, regularizer, known, engine="numba", tile=5)
    assert_optimal(CUBE, LIBRARY, MODEL, regularizer, known, engine="array")


@pytest.mark.parametrize(
    "change",
    [
        {"eta": 0, "epsilon": 3.4},
        {"lambda1": 0, "lambda2": 0},
        {"lambda1": 2, "lambda2": 2},
        {"lambda3": 5, "epsilon": 1.9},
        {"epsilon": 4},
    ],
    ids=str,
)
def test_it_does_so_whichever_term_dominates(change):
    assert_optimal(CUBE, LIBRARY, replace(MODEL, **change))


def test_it_does_so_around_missing_data():
    cube = CUBE.copy()
    cube[2:4, 3:5] = cube[7, 1, 2:5] = np.nan
    assert_optimal(cube, LIBRARY, MODEL)


def test_it_does_so_with_more_spectra_than_bands():
    assert_optimal(CUBE, truth((1, 1), bands=12, library_size=16)[1], MODEL)


def test_a_radius_that_holds_the_whole_scene_gives_zero():
    maps, result = solved(CUBE, LIBRARY, model=replace(MODEL, epsilon=100))
    assert result.attrs["converged"]
    assert maps.max() < 1e-4


@pytest.mark.parametrize("share", [0.01, 0.9, 0.98])
def test_an_infeasible_radius_names_the_smallest_feasible_one(share):
    least = least_epsilon()
    with pytest.raises(InfeasibleError) as raised:
        solved(CUBE, LIBRARY, model=replace(MODEL, epsilon=share * least), max_rounds=150)
    assert least <= float(re.search(r"about ([\d.]+\d)", str(raised.value))[1]) < 1.025 * least


def test_a_barely_feasible_radius_is_solved():
    least = least_epsilon()
    assert_optimal(CUBE, LIBRARY, replace(MODEL, epsilon=1.03 * least))


def test_from_noise_follows_the_papers_rules():
    model = su.Constrained.from_noise((10, 20, 5), 0.1, 0.05, alpha=0.95, lambda1=0.3)
    assert model.epsilon == pytest.approx(0.95 * 0.1 * np.sqrt(0.95 * 1000))
    assert (model.eta, model.lambda1) == pytest.approx((0.5 * 0.9 * 0.05 * 1000, 0.3))
    assert su.Constrained.from_noise((10, 20, 2), [0.3, 0.4]).epsilon == pytest.approx(np.sqrt(200) * 0.5)


def test_from_noise_counts_only_values_with_data():
    cube = np.ones((4, 4, 2))
    cube[:2] = np.nan
    assert su.Constrained.from_noise(cube, 1.0).epsilon == pytest.approx(4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: su.Constrained(epsilon=0),
        lambda: su.Constrained(epsilon=1, lambda1=-1),
        lambda: su.Constrained(epsilon=float("nan")),
        lambda: su.Constrained(epsilon="3"),
        lambda: su.Constrained.from_noise((4, 4, 3), [0.1, 0.2]),
        lambda: su.Constrained.from_noise((4, 4), 0.1),
        lambda: su.Constrained.from_noise((4, 4, 3), 0.1, 5),
    ],
)
def test_senseless_values_are_refused(make):
    with pytest.raises(InputError):
        make()
