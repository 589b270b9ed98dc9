"""A table of spectra as the scene: one column of pixels that have ids and no neighbours."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.in_memory import read_memory
from scene_unmix.readers.libraries.paths import read_path
from scene_unmix.readers.libraries.spectra import Hints, Spectra
from scene_unmix.readers.scenes.scene import open_scene
from scene_unmix.readers.sensors import band_key
from scene_unmix.readers.tables.sheet import as_text

log = logging.getLogger(__name__)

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
    notes = [note for note in table.notes if not re.search("class|not bands", note)]
    for note in notes:
        log.warning("%s", note)
    notes += [f"The ids are the table's '{title}'."] * bool(title)
    notes += [f"Not taken as bands: {listing(others, 12)}."] * bool(others)
    return scene.assign_attrs(source=name, format="table", notes=[*notes, *scene.attrs.get("notes", ())])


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


def has_ids(result: xr.Dataset) -> bool:
    return "id" in result.coords and result["id"].dims == ("y",) and result.sizes["x"] == 1


def fraction_table(result: xr.Dataset) -> pd.DataFrame:
    """The result for a table of spectra: a row for each id, and a column for each class or spectrum.

    The fractions of a row add up to 1. After them come any standard errors, `shade`, `residual_rmse`, and
    `flags`, which names the reasons to doubt the row.
    """
    if not isinstance(result, xr.Dataset) or not has_ids(result):
        raise InputError("This is not the result for a table of spectra: for a scene, use areas or export")
    rows = result.isel(x=0).compute()
    if "class_fraction" in rows:
        shares = rows["class_fraction"]
    else:
        lit = rows["abundance"].sel(endmember=~rows["is_shade"]) if "is_shade" in rows else rows["abundance"]
        shares = lit / lit.sum("endmember").where(lambda total: total > 0)
    columns = list(zip(map(str, shares[shares.dims[0]].values), shares.values, strict=True))
    if "class_fraction_error" in rows:
        errors = rows["class_fraction_error"].values
        columns += [(f"{name}_error", error) for (name, _), error in zip(columns, errors, strict=True)]
    flags = rows["flags"]
    meanings = list(zip(flags.attrs["flag_meanings"].split(), flags.attrs["flag_masks"], strict=True))
    reasons = [" ".join(name for name, mask in meanings if code & mask) for code in flags.values.tolist()]
    extras = {"shade": rows["shade"].values, "residual_rmse": rows["residual_rmse"].values}
    taken = {name for name, _ in columns}  # A class may be called shade.
    for name, values in (extras | {"flags": np.array(reasons, object)}).items():
        columns.append((f"{name}_of_fit" if name in taken else name, values))
    return pd.DataFrame(dict(columns), pd.Index(rows["id"].values, name="id"))


def write_fractions(result: xr.Dataset, path: Path) -> None:
    # An id is quoted only if it could be a formula, so that the table still joins with the user's own.
    table = fraction_table(result).rename(columns=as_text)
    table = table.rename(index=lambda name: name if name[:1].isalnum() else as_text(name))
    text = table.to_csv(float_format="%.6g")
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
