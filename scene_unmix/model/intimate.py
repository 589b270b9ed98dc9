"""Brings a sample and a library to single-scattering albedo, in which powders mix linearly."""

from dataclasses import replace

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.hapke import Hapke
from scene_unmix.matching.match import Match
from scene_unmix.matching.scale import LIBRARY_OPTION, SCENE_OPTION, usual_unit
from scene_unmix.model.options import Options
from scene_unmix.model.sample.sampling import Sample


def hapke_for(match: Match, options: Options) -> Hapke | None:
    """Unlike a linear mixture, an intimate one depends on the value that stands for reflectance 1."""
    if options.mixing == "linear":
        return None
    peak = float(np.quantile(match.spectra, 0.99))
    unit = usual_unit(peak)
    if unit is None:
        raise InputError(
            f"mixing='intimate' needs reflectance, and the library reaches {peak:.3g} in the scene's units: "
            f"give the stored value of reflectance 1 with {SCENE_OPTION} and {LIBRARY_OPTION}"
        )
    return Hapke(options.incidence, options.emergence, unit)


def as_albedo(hapke: Hapke | None, sample: Sample, match: Match) -> tuple[Sample, Match]:
    if hapke is None:
        return sample, match
    scattered = None if sample.scattered is None else hapke.albedo(sample.scattered)
    sample = replace(sample, windows=hapke.albedo(sample.windows), scattered=scattered)
    return sample, replace(match, spectra=hapke.albedo(match.spectra))
