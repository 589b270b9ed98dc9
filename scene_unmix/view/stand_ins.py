"""What else in a large library would explain a scene as well as the materials that were found."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.optimize import nnls

from scene_unmix.io.libraries.classes import class_of
from scene_unmix.io.results.cover import shade_spectra, spectrum_shares

FEWEST_MATERIALS = 50  # A smaller library was chosen for its scene, and its twins are named pair by pair.
CROWDED = 3  # materials for each shape that the bands tell apart
_LEADING, _NAMED = 10, 2  # as many as the terminal lists, and the main parts of each one's stand-in


@dataclass(frozen=True)
class Crowding:
    materials: int
    shapes: int  # the independent shapes in the library that are stronger than the misfit
    stand_ins: dict[str, list[str]]  # for each leading material that has any, the main ones first


def crowding(result: xr.Dataset, misfit: float) -> Crowding | None:
    """None unless the materials far outnumber what the bands tell apart, and a leading one can be replaced.

    Others stand in for a material if their mixture in its place changes the scene's mean spectrum by less
    than `misfit`, the share of the signal that the library misses anyway.
    """
    owners, lit = _materials(result), ~shade_spectra(result)
    names, codes = np.unique(owners[lit], return_inverse=True)
    shares = spectrum_shares(result)[lit]
    if len(names) < FEWEST_MATERIALS or not shares.any():
        return None
    spectra = np.nan_to_num(result["spectra"].transpose("endmember", "band").values[lit].astype(float))
    norms = np.maximum(np.linalg.norm(spectra, axis=1), 1e-300)
    unit = spectra / norms[:, None]
    shapes = max(1, int(np.sum(np.linalg.eigvalsh(unit.T @ unit / len(unit)) > misfit**2)))
    if len(names) < CROWDED * shapes:
        return None
    allowed, stand_ins = misfit * np.linalg.norm(shares @ spectra), {}
    totals = np.bincount(codes, shares)
    for code in np.argsort(-totals, kind="stable")[: min(_LEADING, np.count_nonzero(totals))]:
        own = codes == code
        weights, gap = nnls(unit[~own].T, shares[own] @ spectra[own], maxiter=30 * len(unit))
        if gap < allowed:
            light = np.bincount(codes[~own], weights, len(names))
            main = np.argsort(-light)[: min(_NAMED, np.count_nonzero(light))]
            stand_ins[str(names[code])] = [str(name) for name in names[main]]
    return Crowding(len(names), shapes, stand_ins) if stand_ins else None


def _materials(result: xr.Dataset) -> np.ndarray:
    """Each spectrum's class; or its name's first word, since a mineral's other samples are no rivals."""
    if "endmember_class" in result.variables:
        return np.array([str(name) for name in result["endmember_class"].values])
    names = [str(name) for name in result["endmember"].values]
    words = [class_of(name) for name in names]
    return np.array(words if len(set(words)) >= FEWEST_MATERIALS else names)
