"""Gets a worker ready while the client is still busy."""

import numpy as np

from scene_unmix.solver.engines import get_engine
from scene_unmix.solver.finish import finish_tile
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.regularizers import REGULARIZERS
from scene_unmix.solver.shared import Broadcast, first_shared
from scene_unmix.solver.tile import Frame, Piece, advance_tile, open_tile


def warm_up(device: str, engine_name: str) -> None:
    """Load the kernels by solving for a few pixels."""
    engine, everything = get_engine(device, engine_name), slice(0, 4)
    problem = Problem(
        spectra=np.eye(2, 4),
        bands=np.arange(4),
        band_weight=np.ones(4),
        regularizer=REGULARIZERS["htv"](),
        lambda1=1.0,
        lambda2=1.0,
        lambda3=1.0,
        striped=False,
        noise=1.0,
        threshold=1.0,
        opening_threshold=1.0,
    )
    cube = engine.load(np.ones((4, 4, 4), np.float32), problem.bands, problem.band_weight)
    controls = Broadcast(problem, first_shared(problem, 4)).controls(everything, everything)
    frame, pieces = (
        Frame((4, 4), everything, everything),
        [Piece(0, 0, open_tile(engine, problem, cube, controls)[0])],
    )
    advance_tile(engine, problem, cube, frame, pieces, controls)
    finish_tile(engine, problem, cube, frame, pieces, controls, (0, 0))
