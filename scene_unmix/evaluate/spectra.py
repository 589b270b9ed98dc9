"""Made-up libraries whose spectra look like reflectance: a continuum with absorption features."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

SPAN_NM = (400.0, 2500.0)
KNOTS_NM = (400, 550, 670, 780, 1100, 1650, 2200, 2500)


@dataclass(frozen=True)
class Family:
    continuum: tuple[float, ...]  # reflectance at KNOTS_NM
    features: tuple[tuple[float, float, float], ...] = ()  # centre in nm, width in nm, optical depth


FAMILIES = {
    "vegetation": Family((0.04, 0.13, 0.05, 0.62, 0.62, 0.38, 0.2, 0.07), ((1450, 60, 0.9), (1930, 70, 1.5))),
    "soil": Family((0.07, 0.17, 0.28, 0.35, 0.48, 0.62, 0.6, 0.5), ((1410, 35, 0.2), (2200, 35, 0.2))),
    "mineral": Family((0.5, 0.66, 0.72, 0.74, 0.55, 0.72, 0.5, 0.3), ((1000, 130, 0.6), (2330, 45, 0.6))),
    "paint": Family((0.5, 0.45, 0.12, 0.14, 0.3, 0.2, 0.45, 0.4), ((1720, 40, 0.4),)),
    "snow": Family((0.85, 0.85, 0.82, 0.76, 0.55, 0.16, 0.12, 0.04), ((1500, 70, 1.2), (2000, 70, 1.5))),
    "plastic": Family((0.1, 0.12, 0.6, 0.66, 0.68, 0.5, 0.25, 0.2), ((1200, 45, 0.6), (1720, 50, 0.9))),
}


def make_library(size: int = 10, bands: int = 100, seed: int = 0) -> xr.DataArray:
    """A library (endmember, band) of named spectra that takes its classes in turn.

    Spectrum i depends only on i and the seed, so a larger library starts with the smaller one.
    """
    wavelength = np.linspace(*SPAN_NM, bands)
    classes = [list(FAMILIES)[i % len(FAMILIES)] for i in range(size)]
    names = [f"{name} {i // len(FAMILIES) + 1}" for i, name in enumerate(classes)]
    spectra = [
        _spectrum(FAMILIES[name], wavelength, np.random.default_rng([seed, 0, i]))
        for i, name in enumerate(classes)
    ]
    return xr.DataArray(
        np.array(spectra, np.float32),
        dims=("endmember", "band"),
        coords={
            "endmember": np.array(names, object),
            "class": ("endmember", np.array(classes, object)),
            "wavelength": ("band", wavelength, {"units": "nm"}),
        },
        attrs={"scale_known": 1},
    )


def _spectrum(family: Family, wavelength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    knots = np.array(family.continuum) * rng.lognormal(0, 0.15, len(KNOTS_NM))
    continuum = PchipInterpolator(KNOTS_NM, knots / max(1, knots.max() / 0.95))(wavelength)
    shared = np.array(family.features) * rng.lognormal(0, (0.005, 0.2, 0.3), (len(family.features), 3))
    own = rng.uniform((450, 25, 0.1), (2450, 120, 0.5), (4, 3))
    centre, width, depth = np.vstack([shared, own]).T
    return continuum * np.exp(-np.exp(-0.5 * ((wavelength[:, None] - centre) / width) ** 2) @ depth)
