"""Which of a library's materials, or of its classes, a result holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError


@dataclass(frozen=True)
class Material:
    name: str
    members: list[int]  # positions on `endmember`: one, or those of a class
    mean: float
    peak: float  # for a class, that of its strongest member
    maps: xr.DataArray  # all the maps of its kind
    index: int

    @property
    def map(self) -> xr.DataArray:
        return self.maps[self.index]


def found(result: xr.Dataset, classes: bool = False) -> list[Material]:
    """The materials or classes that are present anywhere, the most abundant first."""
    mean, peak = (np.nan_to_num(result[f"{kind}_abundance"].values) for kind in ("mean", "peak"))
    if not classes:
        maps = result["abundance"].transpose("endmember", "y", "x")
        groups = [(name, [i]) for i, name in enumerate(result["endmember"].values)]
    elif "class_abundance" in result:
        maps, owners = (
            result["class_abundance"].transpose("class", "y", "x"),
            result["endmember_class"].values,
        )
        groups = [(name, np.flatnonzero(owners == name).tolist()) for name in result["class"].values]
    else:
        raise InputError("this result has no classes: unmix with a library that has a 'class' column")
    present = [
        Material(str(name), members, float(mean[members].sum()), float(peak[members].max()), maps, index)
        for index, (name, members) in enumerate(groups)
        if peak[members].any()
    ]
    return sorted(present, key=lambda material: -material.mean)


def featured(materials: list[Material], count: int) -> list[Material]:
    """The `count` most worth showing: widespread ones, and rare ones that are strong somewhere."""
    strongest = sorted(materials, key=lambda material: -material.peak)
    names = dict.fromkeys(m.name for m in chain.from_iterable(zip(materials, strongest, strict=True)))
    chosen = set(list(names)[:count])
    return [material for material in materials if material.name in chosen]


def named(materials: list[Material], names: Sequence[str] | str) -> list[Material]:
    by_name = {material.name: material for material in materials}
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in by_name:
            examples = ", ".join(map(repr, list(by_name)[:8])) or "none"
            raise InputError(f"{name!r} was not found in this result; those found include {examples}")
    return [by_name[name] for name in names]


def fitted(result: xr.Dataset) -> xr.DataArray:
    """Library x abundance, (y, x, band), for a part of a result that is small enough to hold."""
    shape = tuple(result.sizes[dim] for dim in ("y", "x", "band"))
    cube = np.zeros(shape, np.float32)
    cube[result["residual_rmse"].transpose("y", "x").isnull().values] = np.nan
    spectra = result["spectra"].transpose("endmember", "band").values
    for material in found(result):
        cube += material.map.values[..., None] * spectra[material.index]
    return xr.DataArray(cube, dims=("y", "x", "band"))
