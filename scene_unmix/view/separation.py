"""What a result's library cannot tell apart, and what else in it would explain the scene as well."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.optimize import nnls

from scene_unmix.readers.libraries.library import class_of
from scene_unmix.result.old_cover import shade_spectra, spectrum_shares

ALIKE_DEGREES = 3.0
CONFUSED_SHARE = 0.25
_NOTABLE_COVER, _NOTABLE_PEAK = 0.01, 0.5  # a class matters if it is this widespread, or this strong anywhere
_MOST_COMPARED = 500


def twins(result: xr.Dataset) -> list[tuple[str, str, float]]:
    """Pairs of classes, with an angle, where most of the first was found as spectra that the second has too.

    Only shapes count, since shade changes brightness. The twin need not have been found: it could as well be.
    """
    spectra = np.nan_to_num(result["spectra"].transpose("endmember", "band").values.astype(float))
    spectra[shade_spectra(result)] = 0
    norms = np.linalg.norm(spectra, axis=1)
    unit = spectra / np.maximum(norms, 1e-300)[:, None]
    owners = result["endmember_class" if "endmember_class" in result.variables else "endmember"].values
    names, codes = np.unique([str(owner) for owner in owners], return_inverse=True)
    mean = spectrum_shares(result) * (norms > 0)
    peak = np.nan_to_num(result["peak_abundance"].values)
    leading = np.argsort(-mean, kind="stable")[: min(_MOST_COMPARED, np.count_nonzero(mean))]
    if not len(leading):
        return []
    cosines = np.where(codes[leading, None] == codes, -1, unit[leading] @ unit.T)
    rival, angle = codes[cosines.argmax(1)], np.degrees(np.arccos(np.minimum(cosines.max(1), 1)))
    pairs: dict[frozenset[int], tuple[str, str, float]] = {}
    for code in dict.fromkeys(codes[leading].tolist()):
        members = codes == code
        if mean[members].sum() < _NOTABLE_COVER * mean.sum() and peak[members].max() < _NOTABLE_PEAK:
            continue
        close = members[leading] & (angle < ALIKE_DEGREES)
        amounts = np.bincount(rival[close], mean[leading][close], len(names))
        if amounts.max() >= mean[members].sum() / 2:
            other = int(amounts.argmax())
            least = float(angle[close & (rival == other)].min())
            pairs.setdefault(frozenset((code, other)), (str(names[code]), str(names[other]), least))
    return list(pairs.values())


def confused_classes(result: xr.Dataset) -> list[tuple[str, str, float]]:
    """True class, the class that it is taken for, and how much of it; the worst first."""
    if "class_confusion" not in result:
        return []
    table = result["class_confusion"].transpose("class", "found_class")
    true, taken = ([str(name) for name in table[dim].values] for dim in table.dims)
    shares = np.nan_to_num(table.values)
    pairs = [(true[i], taken[j], float(shares[i, j])) for i, j in np.argwhere(shares >= CONFUSED_SHARE)]
    return sorted((pair for pair in pairs if pair[0] != pair[1]), key=lambda pair: -pair[2])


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
