"""Tables of scores, areas and places, as CSV or as a GeoPackage of points."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.errors import InputError
from scene_unmix.io.files.staging import local_output, refuse_existing, staged
from scene_unmix.io.geo.placing import geo
from scene_unmix.io.libraries.tables.titles import as_text


def check_output(output: Any, suffixes: tuple[str, ...], overwrite: bool) -> Path:
    path = local_output(output)
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"Cannot write {path.name}: name a file that ends in {' or '.join(suffixes)}")
    refuse_existing([path], overwrite)
    return path


def write_table(
    table: pd.DataFrame, path: Path, overwrite: bool, points: np.ndarray | None = None, crs: str | None = None
) -> None:
    with staged([path], overwrite) as scratch:
        if path.suffix.lower() == ".csv":
            text = table.map(_inert, na_action="ignore").rename(columns=_inert).to_csv(index=False)
            # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
            (scratch / path.name).write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
            return
        shapes = geo("shapely").to_wkb(geo("shapely").points(points))
        columns = [table[title].to_numpy() for title in table]
        with warnings.catch_warnings(action="ignore"):  # that there is no CRS
            options = {"driver": "GPKG", "geometry_type": "Point", "crs": crs, "layer": "plots"}
            geo("pyogrio.raw").write(str(scratch / path.name), shapes, columns, list(table), **options)


def _inert(cell: Any) -> Any:
    """A name that a spreadsheet would run is written as text."""
    return as_text(cell) if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell
