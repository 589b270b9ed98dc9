"""Which of a library's materials, or of its classes, a result holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.result.old_cover import cover_dim, peaks, shade_spectra, spectrum_shares
from scene_unmix.result.old_series import as_one, is_series
from scene_unmix.result.reconstruction import reconstruct

_READABLE_VALUES = 2**25


@dataclass(frozen=True)
class Material:
    name: str
    members: list[int]  # positions on `endmember`: one, or those of a class
    share: float  # of the scene
    peak: float  # for a class, that of its strongest member
    index: int  # among the classes, or the spectra


def stripe_field(result: xr.Dataset) -> np.ndarray:
    """The offsets that were removed, as (band, line). A mosaic keeps none."""
    if "stripe" not in result:
        return np.zeros((result.sizes["band"], 1))
    return np.nan_to_num(result["stripe"].transpose("band", ...).values)


def found(result: xr.Dataset, classes: bool = False) -> list[Material]:
    """The materials or classes that are present anywhere, the most abundant first."""
    share, peak = spectrum_shares(result), peaks(result)
    if not classes:
        groups = [(name, [i]) for i, name in enumerate(result["endmember"].values)]
    elif cover_dim(result) == "class":
        owners = result["endmember_class"].values
        groups = [(name, np.flatnonzero(owners == name).tolist()) for name in result["class"].values]
    else:
        raise InputError("this result has no classes: unmix with a library that has a 'class' column")
    shares = [float(share[members].sum()) for _, members in groups]
    if classes and "class_cover" in result:
        shares = np.nan_to_num(
            (as_one(result) if is_series(result) else result)["class_cover"].values
        ).tolist()
    present = [
        Material(str(name), members, shares[index], float(peak[members].max(initial=0)), index)
        for index, (name, members) in enumerate(groups)
        if peak[members].any() or shares[index] > 0
    ]
    return sorted(present, key=lambda material: -material.share)


def featured(materials: list[Material], count: int) -> list[Material]:
    """The `count` most worth showing: widespread ones, and rare ones that are strong somewhere."""
    strongest = sorted(materials, key=lambda material: -material.peak)
    names = dict.fromkeys(m.name for m in chain.from_iterable(zip(materials, strongest, strict=True)))
    chosen = set(list(names)[:count])
    return [material for material in materials if material.name in chosen]


def covering(result: xr.Dataset, classes: bool) -> list[Material]:
    """Those found, without the library's own shade."""
    shade = shade_spectra(result)
    return [material for material in found(result, classes) if not shade[material.members].all()]


def leading(result: xr.Dataset, count: int) -> tuple[list[Material], int]:
    """The classes, or else the spectra, that a picture of the cover shows; and how many there are."""
    present = covering(result, cover_dim(result) == "class")
    return featured(present, count), len(present)


def named(materials: list[Material], names: Sequence[str] | str) -> list[Material]:
    by_name = {material.name: material for material in materials}
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in by_name:
            examples = ", ".join(map(repr, list(by_name)[:8])) or "none"
            raise InputError(f"{name!r} was not found in this result; those found include {examples}")
    return [by_name[name] for name in names]


def fitted(result: xr.Dataset) -> xr.DataArray:
    """The reconstruction (y, x, band) of a part of a result that is small enough to hold."""
    return reconstruct(result).transpose("y", "x", "band").compute()


def likeness(result: xr.Dataset) -> xr.DataArray:
    """The reconstruction, or without the spectra's maps that which each class's mean spectrum gives."""
    if "abundance" in result:
        return fitted(result)
    weights = (result["endmember_class"].values == result["class"].values[:, None]) * spectrum_shares(result)
    means = weights @ np.nan_to_num(result["spectra"].transpose("endmember", "band").values)
    means /= np.maximum(weights.sum(1, keepdims=True), 1e-30)
    mixed = (result["class_fraction"] * (1 - result["shade"])).transpose("y", "x", "class").values @ means
    return xr.DataArray(mixed, dims=("y", "x", "band"))


def readable_side(result: xr.Dataset, most: int) -> int:
    """The side of a square in which the maps of all the spectra found can be held at once."""
    count = int(np.count_nonzero(peaks(result))) if "abundance" in result else result.sizes["class"]
    return min(most, int((_READABLE_VALUES / max(count, 1)) ** 0.5))
