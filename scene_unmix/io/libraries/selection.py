"""The spectra of a library that the user picks by name or by class."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import listing


def select(
    library: xr.DataArray, names: str | Sequence[str] | None, classes: str | Sequence[str] | None
) -> xr.DataArray:
    if classes is not None:
        if "class" not in library.coords:
            raise InputError(
                "The library has no classes to select from; name their column with class_column= "
                "(--class-column), take them from the names with --class-from name, or select by name"
            )
        library = library[_matching(list(library["class"].to_numpy()), classes, "class")]
    if names is not None:
        kind = "name" if classes is None else "name in the chosen classes"
        library = library[_matching(list(library["endmember"].to_numpy()), names, kind)]
    return library


def _matching(labels: list[str], patterns: str | Sequence[str], kind: str) -> np.ndarray:
    """Which labels match a pattern. Brackets are literal, since mineral names hold them."""
    chosen = np.zeros(len(labels), bool)
    for pattern in [patterns] if isinstance(patterns, str) else map(str, patterns):
        words = (re.escape(word).replace(r"\*", ".*").replace(r"\?", ".") for word in pattern.split())
        wild = r"\s+".join(words)
        repeats = re.compile(rf"{wild}( \(\d+\))?", re.IGNORECASE)
        found = np.array([bool(repeats.fullmatch(label)) for label in labels])
        if not found.any():
            near = [label for label in labels if pattern.strip("*").casefold() in label.casefold()]
            raise InputError(
                f"No {kind} in the library matches '{pattern}' (* is a wildcard); "
                f"it has {listing(list(dict.fromkeys(near or labels)))}"
            )
        chosen |= found
    if not chosen.any():
        raise InputError(f"The selection by {kind} is empty; leave it out to keep every spectrum")
    return chosen
