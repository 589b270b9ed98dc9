"""Gets a worker ready while the client is still busy."""

from scene_unmix.model.nnls import nnls
from scene_unmix.solver.engines import get_engine
from scene_unmix.solver.trial import trial_fit


def warm_up(device: str, engine_name: str) -> None:
    """Load the kernels that every run needs. Those of the rounds wait until a scene proves noisy."""
    fit = trial_fit()
    fit.solve(get_engine(device, engine_name), fit.spectra)
    nnls(fit.spectra @ fit.spectra.T, fit.spectra @ fit.spectra.T)
