"""A table of spectra as the scene: one column of pixels that have ids and no neighbours."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.core.notes import Level, Notes
from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.in_memory import read_memory
from scene_unmix.readers.libraries.paths import read_path
from scene_unmix.readers.libraries.spectra import Hints, Spectra
from scene_unmix.readers.scenes.scene import open_scene
from scene_unmix.readers.sensors import band_key

_IDS = (
    r"(.*[ _.])?id",
    r"(plot|site|sample|point|station)s?([ _]?(id|name|no|number))?|name",
    r"fid|objectid|system:index",
)
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".sli", ".asd", ".sig", ".sed")


def is_table(source: Any) -> bool:
    if isinstance(source, Location):
        return source.suffix in _TABLES and not source.name.endswith("_MTL.txt") and source.is_file()
    is_library = isinstance(source, xr.DataArray) and source.dims == ("endmember", "band")
    return is_library or isinstance(source, pd.DataFrame)


def open_table(source: Any, variable: str | None = None, **options: Any) -> xr.DataArray:
    """It is read as a library is, and then takes the options of any scene."""
    name, hints = str(source) if isinstance(source, Location) else "memory", Hints(variable=variable)
    try:
        table = read_path(source, hints) if isinstance(source, Location) else read_memory(source, hints)
    except (InputError, OSError) as error:
        raise InputError(f"Cannot read the scene ({name}) as a table of spectra: {error}") from None
    title, ids = _ids(table)
    cube = xr.DataArray(table.values[:, None], {"id": ("y", np.array(ids, object))}, ("y", "x", "band"))
    for key, values in ("wavelength", table.wavelength), ("fwhm", table.fwhm):
        if values is not None:
            cube.coords[key] = "band", values, {"units": "nm"}
    others = [other for other in table.fields if other not in (title, "")]
    if table.band_names is not None:
        cube.coords["band_name"] = "band", np.array(table.band_names, object)
        # Beside numbered bands, a column "green" is the cover that was measured there.
        numbered = np.array([(band_key(band) or "").startswith("B") for band in table.band_names])
        if numbered.sum() > 1:
            others, cube = [*others, *cube["band_name"].values[~numbered]], cube[..., numbered]
    scene = open_scene(cube.assign_attrs(reflectance_scale_factor=table.scale), **options)
    # What the reader has to say of classes and of these columns is meant for a library.
    notes = Notes(note for note in table.notes if note.code not in ("unused_classes", "not_bands"))
    notes.announce(Level.GUESS)
    if title:
        notes.info("ids", f"The ids are the table's '{title}'.")
    if others:
        notes.info("not_bands", f"Not taken as bands: {listing(others, 12)}.")
    return scene.assign_attrs(
        source=name, format="table", notes=[*notes.texts, *scene.attrs.get("notes", ())]
    )


def _ids(table: Spectra) -> tuple[str, Sequence[str]]:
    """A title and its labels: the likeliest that tell every row apart. Without any, the rows are counted."""
    titled = [
        item for pattern in _IDS for item in table.fields.items() if re.fullmatch(pattern, item[0], re.I)
    ]
    named = [("", table.names)] if table.names and any(table.names) else []
    found: list[tuple[str, Sequence[str]]] = [
        *titled,
        *named,
        ("", [str(row + 1) for row in range(len(table.values))]),
    ]
    return next((item for item in found[:-1] if len(set(item[1])) == len(item[1])), found[0])
