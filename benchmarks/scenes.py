"""The paper's test scenes, rebuilt from public reference maps and the USGS 1995 library.

The files are found through SCENE_UNMIX_DATA; docs/accuracy.md lists them.
"""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.io import loadmat

import scene_unmix as su
from scene_unmix.evaluate.synthetic import SyntheticScene, make_scene

# name: (file, first and last wavelength in nm, library size)
MEASURED = {
    "jasper": ("jasper/Jasper_GT.mat", (410, 2480), 10),
    "samson": ("samson/Samson_GT.mat", (401, 889), 10),
    "urban": ("urban/end4_groundTruth.mat", (410, 2390), 240),
}
# name: (side, pixels over which the abundances change, library size)
DRAWN = {"smooth": (64, 14, 10), "rough": (64, 2, 10), "large": (200, 30, 240)}
SCENES = (*DRAWN, *MEASURED)


def data_folder() -> Path:
    if not (folder := os.environ.get("SCENE_UNMIX_DATA")):
        sys.exit("Set SCENE_UNMIX_DATA to the folder of public data; docs/accuracy.md says what it holds.")
    return Path(folder)


@cache
def _usgs() -> xr.DataArray:
    return su.open_library(data_folder() / "libraries/usgs1995/USGS_1995_Library.mat").sortby("wavelength")


def minerals(count: int, seed: int, wavelength: np.ndarray | None = None) -> np.ndarray:
    """Random USGS spectra, no two within 4.44 degrees, as is usual in sparse unmixing."""
    library = _usgs()
    unit = library.values / np.linalg.norm(library.values, axis=1, keepdims=True)
    close, apart = unit @ unit.T > np.cos(np.radians(4.44)), []
    for row in range(len(unit)):
        if not close[row, apart].any():
            apart.append(row)
    chosen = library.values[np.random.default_rng(seed).permutation(apart)[:count]]
    if wavelength is None:
        return chosen
    return np.array([np.interp(wavelength, library["wavelength"], spectrum) for spectrum in chosen])


def paper_scene(name: str, case: int, seed: int = 0, library_size: int | None = None) -> SyntheticScene:
    if name in DRAWN:
        side, smoothness, size = DRAWN[name]
        library = minerals(library_size or size, seed)
        return make_scene(
            (side, side), case=case, seed=seed, smoothness=smoothness, library=library, contrast=1.5
        )
    file, ends, size = MEASURED[name]
    reference = loadmat(data_folder() / "benchmarks" / file)
    spectra, side = reference["M"].T, round(np.sqrt(reference["A"].shape[1]))
    if name == "urban":  # its spectra peak at 0.33, and the paper's noise is made for a range of 0 to 1
        spectra = spectra / spectra.max()
    decoys = minerals((library_size or size) - len(spectra), seed, np.linspace(*ends, spectra.shape[1]))
    maps = reference["A"].reshape(-1, side, side).transpose(0, 2, 1)
    return make_scene(case=case, seed=seed, library=np.vstack([spectra, decoys]), abundance=maps)
