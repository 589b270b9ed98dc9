"""`fit_library` on every engine against SciPy, and what the GPU's kernel promises beyond its answers."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import nnls

from benchmarks.gpu import counted
from scene_unmix.solver.engines import cuda
from scene_unmix.solver.engines.cuda import CudaEngine
from scene_unmix.solver.trial import trial_mixtures

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def operands(count=40, width=12, pixels=19, ridge=1.0, spectra=lambda given: given, seen=lambda given: given):
    """The table, units and targets that a `LibraryFit` hands to its engine."""
    fit, mixtures = trial_mixtures(count, width, pixels)
    ridges = ridge * np.random.default_rng(1).uniform(0.5, 2, count)
    fit, given = replace(fit, spectra=spectra(fit.spectra), ridge=ridges), []
    note = SimpleNamespace(fit_library=lambda *arrays: given.extend(arrays) or np.zeros((count, pixels)))
    fit.solve(note, seen(mixtures))
    return given


def scaled(*factors):
    """Every other pixel, so that ordinary ones start from these."""
    return lambda pixels: pixels * np.resize([[factor, 1] for factor in factors], (len(pixels), 1))


CASES = {
    "one spectrum and one pixel": {"count": 1, "width": 4, "pixels": 1},
    "fewer spectra than columns": {"count": 3, "width": 16, "pixels": 7},
    **{f"{width} columns": {"count": 70, "width": width} for width in (8, 12, 20, 24, 28, 48)},
    "wider than any build": {"width": 52, "pixels": 9},
    "a large library": {"count": 700, "width": 16, "pixels": 5},
    "every spectrum in": {"count": 300, "pixels": 5, "ridge": 1e7, "seen": lambda pixels: 3 * pixels},
    "a tiny ridge": {"ridge": 1e-6},
    "a tiny ridge and many columns": {"count": 90, "width": 32, "ridge": 1e-6},
    "duplicates": {"spectra": lambda given: given[np.arange(len(given)) % 7]},
    "duplicates and a small ridge": {
        "ridge": 1e-3,
        "spectra": lambda given: given[np.arange(len(given)) % 7],
    },
    "a spectrum of zeros": {"spectra": lambda given: given * (np.arange(len(given)) != 2)[:, None]},
    "zero pixels": {"seen": scaled(0)},
    "negative pixels": {"seen": scaled(-1)},
    "wild pixels": {"pixels": 41, "seen": scaled(1e4, 1e-6, -1e8, 30, 1e29, 0, 1e15)},
    "wild pixels and many columns": {
        "width": 32,
        "pixels": 41,
        "seen": scaled(1e4, 1e-6, -1e8, 1e29, 0, 1e15),
    },
    "duplicates and many columns": {
        "width": 32,
        "ridge": 1e-3,
        "spectra": lambda given: given[np.arange(40) % 7],
    },
    "every spectrum in, of many columns": {
        "count": 200,
        "width": 24,
        "ridge": 1e7,
        "seen": lambda pixels: 3 * pixels,
    },
    "pixels all alike": {"seen": lambda pixels: pixels[[0] * len(pixels)]},
}


def optimum(table, units, target):
    """The objective of `Engine.fit_library` is a sum of squares, but for a constant."""
    rows, costs, scale = table[:, :-1], table[:, -1], target[-1]
    weights = np.r_[1, np.full(rows.shape[1] - 1, scale**-0.5)]
    stacked = np.vstack([(rows * weights).T, np.eye(len(rows))])
    return nnls(stacked, np.r_[target[:-1] * weights, -costs / scale], maxiter=100 * len(rows))[0] * units


@cache
def solved(case):
    table, units, targets = given = operands(**CASES[case])
    return given, np.array([optimum(table, units, target) for target in targets]).T


def check(engine, case):
    given, expected = solved(case)
    found = engine.fit_library(*given)
    assert type(found) is np.ndarray and found.dtype == np.float32 and found.min() >= 0
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
    return found


@pytest.mark.parametrize("case", CASES)
def test_each_pixel_gets_its_optimum(engine, case):
    check(engine, case)


def test_the_cases_are_as_hard_as_they_say():
    assert (solved("every spectrum in")[1] > 0).all()
    assert (solved("a tiny ridge")[1] > 0).sum(axis=0).max() <= 12


def test_no_pixels_give_no_columns(engine):
    table, units, targets = operands()
    assert engine.fit_library(table, units, targets[:0]).shape == (len(table), 0)


@pytest.mark.parametrize("case", ["wild pixels", "a tiny ridge", "24 columns", "48 columns"])
def test_neither_long_runs_nor_the_order_of_threads_change_the_kernels_answer(stand_in, monkeypatch, case):
    monkeypatch.setattr(cuda, "FIT_THREADS", 64)
    forwards, stand_in.backwards = check(CudaEngine(stand_in), case), True
    np.testing.assert_array_equal(check(CudaEngine(stand_in), case), forwards)


def test_a_batch_is_one_launch_and_one_wait(stand_in):
    check(CudaEngine(stand_in), "a large library")
    queued = [what if kind == "launch" else kind for kind, what, _ in stand_in.log if kind != "upload"]
    assert queued == ["zeros", "fit", "wait"]


@pytest.mark.parametrize("count", [75, 500, 3000])
def test_the_kernel_does_about_the_work_of_the_cpu(stand_in, count):
    fit, pixels = trial_mixtures(count, 16, 32)
    work = counted(stand_in, fit, pixels)
    assert work.gap < 1e-4
    assert count * fit.width < work.singles < work.singles + work.doubles < 3 * work.cpu


@pytest.mark.parametrize(
    ("right", "wrong", "error"),
    [
        ("room.aim[j];\n        team.sync();", "room.aim[j];", AssertionError),
        ("return !team.votes(wrong);", "return !wrong;", RuntimeError),
    ],
    ids=["a missing barrier", "a team that splits"],
)
def test_the_host_notices_threads_that_do_not_meet(stand_in, monkeypatch, right, wrong, error):
    source = cuda.fit_source
    monkeypatch.setattr(cuda, "fit_source", lambda widest: source(widest).replace(right, wrong))
    with pytest.raises(error):
        check(CudaEngine(stand_in), "12 columns")
