"""A table of spectra as the scene: one column of pixels that have ids and no neighbours."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.libraries.opening import open_library
from scene_unmix.io.libraries.tables.titles import as_text
from scene_unmix.io.scenes.opening import open_scene

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".sli", ".asd", ".sig", ".sed")


def is_table(source: Any) -> bool:
    if isinstance(source, Location):
        return source.suffix in _TABLES and not source.name.endswith("_MTL.txt") and source.is_file()
    is_library = isinstance(source, xr.DataArray) and source.dims == ("endmember", "band")
    return is_library or isinstance(source, pd.DataFrame)


def open_table(source: Any, variable: str | None = None, **options: Any) -> xr.DataArray:
    """It is read as a library is, and then takes the options of any scene."""
    reader = logging.getLogger(open_library.__module__)
    reader.addFilter(_as_table)
    try:
        table = open_library(source, variable=variable)
    except InputError as error:
        raise type(error)(str(error).replace("the library", "the scene, a table of spectra,", 1)) from None
    finally:
        reader.removeFilter(_as_table)
    bands = {name: coord for name, coord in table.coords.variables.items() if coord.dims == ("band",)}
    attrs = {"scale_known": table.attrs["scale_known"]}
    cube = xr.DataArray(table.values[:, None], bands, ("y", "x", "band"), attrs=attrs)
    cube.coords["id"] = "y", table["endmember"].values.astype(object)
    scene = open_scene(cube, **options)
    notes = [*table.attrs.get("notes", ()), *scene.attrs.get("notes", ())]
    return scene.assign_attrs(source=table.attrs["source"], format="table", notes=notes)


def _as_table(record: logging.LogRecord) -> bool:
    """What the reader says of a library is said of the table, which needs no classes."""
    record.msg = str(record.msg).replace("Library", "Table", 1)
    return "class_column" not in record.getMessage()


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
    table = fraction_table(result).rename(index=as_text, columns=as_text)
    text = table.to_csv(float_format="%.6g")
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
