"""`python -m tests.kernels PART` compiles a part of the CPU kernels into Numba's cache."""

import sys

import numpy as np

from scene_unmix.model.nnls import entry_gains, nnls
from scene_unmix.model.sample import despike
from scene_unmix.solver.devices import get_engine
from scene_unmix.solver.trial import trial_solve


def solver():
    list(trial_solve(get_engine("cpu")))


def model():
    same = np.eye(2)
    entry_gains(same, same, np.ones(2), nnls(same, same), same)
    despike(np.random.default_rng(0).random((50, 9), np.float32))


if __name__ == "__main__":
    {"solver": solver, "model": model}[sys.argv[1]]()
