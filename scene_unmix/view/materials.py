"""Which of a library's materials, or of its classes, a result holds, and which are worth showing."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.result.view import Result


@dataclass(frozen=True)
class Material:
    name: str
    members: list[int]  # positions on `endmember`: one, or those of a class
    share: float  # of the scene
    peak: float  # for a class, that of its strongest member
    index: int  # among the classes, or the spectra


def found(result: Result, classes: bool = False) -> list[Material]:
    """The materials or classes that are present anywhere, the most abundant first."""
    share, peak = result.spectrum_shares, result.peaks
    if not classes:
        groups = [(name, [i]) for i, name in enumerate(result.dataset["endmember"].values)]
    elif result.has_classes:
        groups = [(name, np.flatnonzero(result.spectrum_classes == name).tolist()) for name in result.names]
    else:
        raise InputError("this result has no classes: unmix with a library that has a 'class' column")
    shares = [float(share[members].sum()) for _, members in groups]
    if classes and "class_cover" in result.stated.sums:
        shares = np.nan_to_num(result.stated.mean("class_cover")).tolist()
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


def covering(result: Result, classes: bool) -> list[Material]:
    """Those found, without the library's own shade."""
    shade = result.is_shade
    return [material for material in found(result, classes) if not shade[material.members].all()]


def leading(result: Result, count: int) -> tuple[list[Material], int]:
    """The classes, or else the spectra, that a picture of the cover shows; and how many there are."""
    present = covering(result, result.has_classes)
    return featured(present, count), len(present)


def named(materials: list[Material], names: Sequence[str] | str) -> list[Material]:
    by_name = {material.name: material for material in materials}
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in by_name:
            examples = ", ".join(map(repr, list(by_name)[:8])) or "none"
            raise InputError(f"{name!r} was not found in this result; those found include {examples}")
    return [by_name[name] for name in names]
