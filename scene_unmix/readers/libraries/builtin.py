"""Ready libraries, from the spectra that Christopher Anderson's earthlib package holds, and a model of water.

Below the surface, rrs = (0.089 + 0.1245 u) u with u = bb / (a + bb); above it, Rrs = 0.52 rrs / (1 - 1.7 rrs)
(Lee, Carder and Arnone 2002). Reflectance is pi Rrs, plus the light that the surface mirrors.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from scene_unmix.core.paths import locate
from scene_unmix.errors import InputError, MissingExtraError
from scene_unmix.readers.libraries import CLASSES, PREFIX, choices
from scene_unmix.readers.libraries.envi_files import read_envi
from scene_unmix.readers.libraries.spectra import Hints, Spectra

# fmt: off
# Absorption of pure water in 1/m by nm, rounded: Pope and Fry 1997 up to 700 nm, PROSPECT-D's table beyond.
_PURE_WATER = {
    400: 0.0066, 420: 0.0045, 450: 0.0092, 480: 0.013, 500: 0.020, 520: 0.041, 550: 0.057, 580: 0.090,
    600: 0.22, 610: 0.26, 650: 0.34, 680: 0.47, 700: 0.62, 720: 1.1, 740: 2.5, 760: 2.8, 780: 2.7, 800: 2.3,
    820: 2.3, 840: 4.0, 900: 6.4, 940: 18, 980: 48, 1070: 14, 1120: 25, 1160: 120, 1300: 130, 1450: 3100,
    1650: 570, 1940: 13000, 2200: 1800, 2450: 6800,
}
# Absorption of 1 mg/m3 of chlorophyll in plankton, likewise: Bricaud and others 1998.
_CHLOROPHYLL = {
    400: 0.024, 440: 0.038, 490: 0.025, 520: 0.013, 570: 0.005, 650: 0.008, 670: 0.017, 680: 0.016,
    700: 0.0025, 720: 0.0,
}
# fmt: on
# Chlorophyll in mg/m3, the absorption of dissolved matter and silt at 440 nm, and the particles'
# backscattering at 550 nm, both in 1/m. They are round figures that span ordinary waters.
_KINDS = {
    "clear": (0.3, 0.03, 0.003),
    "lake": (5.0, 0.7, 0.03),
    "peaty": (2.0, 6.0, 0.01),
    "algal": (60.0, 1.5, 0.2),
    "silty": (5.0, 2.5, 0.4),
    "muddy": (5.0, 12.0, 2.5),
}
_MIRRORED = 0.01  # sky and sun on a rippled surface: half of the 2% that flat water mirrors straight up

_HALVINGS = 5  # 32 spectra a class, which is a third of earthlib's dry plants
_CLASS_OF = {"vegetation": "green", "npv": "dry", "bare": "bare", "built": "built"}  # by earthlib's LEVEL_2


def read_builtin(name: str) -> Spectra:
    classes = CLASSES.get(name.removeprefix(PREFIX).strip().lower())
    if classes is None:
        raise InputError(f"no library of that name is built in; there are {choices()}")
    table = _table()
    rows = table.loc[list(classes)]
    names, labels = (rows.index.get_level_values(level).tolist() for level in ("name", "class"))
    nm = table.columns.to_numpy(float, copy=True)
    return Spectra(rows.to_numpy(), "builtin", names, nm, classes=labels, scale=1.0)


def known_error(classes: set[str], wavelength: np.ndarray) -> tuple[str, bool]:
    """In words, for these classes on these bands; and whether dry plants and soil are hard to tell apart.

    The figures are those of `python -m benchmarks.builtin`.
    """
    sees_cellulose = np.count_nonzero((wavelength > 2000) & (wavelength < 2250)) >= 3
    texts, is_weak = [], {"dry", "bare"} <= classes and not sees_cellulose
    if is_weak:
        texts.append(
            "These bands miss the absorption at 2,100 nm that tells dry plants from soil. Against field "
            "plots in Landsat's and Sentinel-2's bands, this library missed a pixel's dry and bare cover by "
            "15 to 16 points on average, and their totals by up to 11. It missed green by 4 to 8, and its "
            "total by up to 6. Report dry and bare as a sum, or correct them with plots (reference=, "
            "--reference)."
        )
    if "built" in classes:
        texts.append(
            "Against a map of Berlin, it missed a pixel's built cover by 12 to 13 points on average, and the "
            "total by up to 8. Leave that class out where nothing is built."
        )
    return " ".join(texts), is_weak


def water_reflectance(nm: np.ndarray, chlorophyll: float, yellow: float, particles: float) -> np.ndarray:
    absorbed = (
        np.exp(np.interp(nm, list(_PURE_WATER), np.log(list(_PURE_WATER.values()))))
        + chlorophyll * np.interp(nm, list(_CHLOROPHYLL), list(_CHLOROPHYLL.values()))
        + yellow * np.exp(-0.014 * (nm - 440))
    )
    scattered = 0.00144 * (nm / 500) ** -4.32 + particles * 550 / nm  # by the water itself, and by particles
    share = scattered / (absorbed + scattered)
    below = (0.089 + 0.1245 * share) * share
    return np.pi * 0.52 * below / (1 - 1.7 * below) + _MIRRORED


def typical_rows(spectra: np.ndarray, halvings: int) -> list[int]:
    """Halve the spectra along their main direction, and each half likewise; take each group's middle one.

    The groups are of one size, so common kinds stay common, and no random numbers are drawn.
    """
    centred = spectra - spectra.mean(axis=0)
    if not halvings:
        return [int(np.sum(centred**2, axis=1).argmin())]
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    order = np.argsort(centred @ direction * np.sign(direction.sum()))  # LAPACK leaves the sign open.
    halves = np.array_split(order, 2)
    return sorted(int(half[row]) for half in halves for row in typical_rows(spectra[half], halvings - 1))


@cache
def _table() -> pd.DataFrame:
    """Every built-in spectrum by class and name, with a column for each wavelength."""
    package = find_spec("earthlib")  # Only its files are read: importing it is slow, and sets up a logger.
    if package is None or package.origin is None:
        raise MissingExtraError("The built-in libraries need the earthlib package: pip install earthlib")
    folder = locate(Path(package.origin).with_name("data"))
    source = read_envi(folder.child("spectra.sli"), folder.child("spectra.sli.hdr"), Hints())
    about, nm = pd.read_csv(folder.child("spectra.csv").url), np.round(np.asarray(source.wavelength))
    # Zeros are gaps, and a name with a plus is that of a mixture.
    sound = (source.values > 0).all(axis=1) & ~about["NAME"].str.contains("+", regex=False).to_numpy(bool)
    spectra = {}
    for kind, label in _CLASS_OF.items():
        pool = np.flatnonzero(sound & (about["LEVEL_2"] == kind).to_numpy(bool))
        for row in pool[typical_rows(source.values[pool], _HALVINGS)]:
            spectra[label, f"{about['LEVEL_3'][row]} {about['NAME'][row]}"] = source.values[row]
    spectra |= {("water", f"{kind} water"): water_reflectance(nm, *held) for kind, held in _KINDS.items()}
    index = pd.MultiIndex.from_tuples(list(spectra), names=["class", "name"])
    return pd.DataFrame(list(spectra.values()), index, nm)
