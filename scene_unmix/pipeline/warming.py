"""Gets a worker ready while the client is still busy."""

from typing import Any

import numpy as np

from scene_unmix.solver.engines import get_engine
from scene_unmix.solver.finish import finish_tile
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.regularizers import REGULARIZERS
from scene_unmix.solver.shared import Broadcast, first_shared
from scene_unmix.solver.tile import Frame, Piece, advance_tile, open_tile


def plain_problem(spectra: np.ndarray, regularizer: str = "htv") -> Problem:
    """A problem with every weight at 1, which is enough to exercise the kernels."""
    bands = spectra.shape[1]
    ones: dict[str, Any] = dict.fromkeys(
        ("lambda1", "lambda2", "lambda3", "noise", "threshold", "opening_threshold"), 1.0
    )
    return Problem(
        spectra, np.arange(bands), np.ones(bands), REGULARIZERS[regularizer](), striped=False, **ones
    )


def warm_up(device: str, engine_name: str) -> None:
    """Load the kernels by solving for a few pixels."""
    engine, problem, everything = get_engine(device, engine_name), plain_problem(np.eye(2, 4)), slice(0, 4)
    cube = engine.load(np.ones((4, 4, 4), np.float32), problem.bands, problem.band_weight)
    controls = Broadcast(problem, first_shared(problem, 4)).controls(everything, everything)
    state, _ = open_tile(engine, problem, cube, controls)
    frame, pieces = Frame((4, 4), everything, everything), [Piece(0, 0, state)]
    advance_tile(engine, problem, cube, frame, pieces, controls)
    finish_tile(engine, problem, cube, frame, pieces, controls, (0, 0))
