"""Ready libraries, drawn from the spectra that Christopher Anderson's earthlib package gathers."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from scene_unmix.errors import InputError, MissingExtraError
from scene_unmix.io.files.paths import locate
from scene_unmix.io.libraries.builtin_names import CLASSES, PREFIX, choices
from scene_unmix.io.libraries.formats.envi import read_envi
from scene_unmix.io.libraries.spectra import Hints, Spectra
from scene_unmix.io.libraries.water import KINDS, water_reflectance

_HALVINGS = 5  # 32 spectra a class, which is a third of earthlib's dry plants
_CLASS_OF = {"vegetation": "green", "npv": "dry", "bare": "bare", "built": "built"}  # by earthlib's LEVEL_2


def read_builtin(name: str) -> Spectra:
    classes = CLASSES.get(name.removeprefix(PREFIX).strip().lower())
    if classes is None:
        raise InputError(f"no library of that name is built in; there are {choices()}")
    table = _table()
    rows = table.loc[list(classes)]
    names, labels = (rows.index.get_level_values(level).tolist() for level in ("name", "class"))
    return Spectra(
        rows.to_numpy(), "builtin", names, table.columns.to_numpy(float, copy=True), None, labels, 1.0
    )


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
    spectra |= {("water", f"{kind} water"): water_reflectance(nm, *held) for kind, held in KINDS.items()}
    index = pd.MultiIndex.from_tuples(list(spectra), names=["class", "name"])
    return pd.DataFrame(list(spectra.values()), index, nm)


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
