"""Tables as files: a result's areas, the fractions of a table of spectra, a library, and any DataFrame."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.core.files import local_output, refuse_existing, staged
from scene_unmix.core.notes import Notes
from scene_unmix.errors import InputError
from scene_unmix.geo.vectors import geo
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.readers.sensors import band_key
from scene_unmix.readers.tables.cells import to_cell
from scene_unmix.readers.tables.terms import as_text
from scene_unmix.result.cover import Cover, covers_of, haze_notes
from scene_unmix.result.edits import restated
from scene_unmix.result.source import view_of_maps
from scene_unmix.result.view import Result

_FORMULA = re.compile(r"\s*[=+@-]")
_ENDS_CELL = re.compile(r'[,;\t"\r\n]')  # A European spreadsheet starts a new cell at a semicolon.


def write_cover(result: Result, path: Path, notes: Notes) -> None:
    """The areas of a scene's classes, or the fractions of a table of spectra."""
    if result.is_table:
        return _write_frame(fraction_table(result.dataset).reset_index(allow_duplicates=True), path, ".6g")
    covers = covers_of(restated(result) if result.states_cover else result)[1]
    titles = ["class" if result.has_classes else "spectrum", "cover", "share_of_scene", "pixels", "area_m2"]
    dates = [[label] for label in result.labels] if result.is_series else [[]]
    rows: list[list[Any]] = [["time"] * result.is_series + titles]
    for date, cover in zip(dates, covers, strict=True):
        rows += ([*date, *row] for row in _area_rows(cover))
    _write_csv(path, ([_cell(value, quoted=True) for value in row] for row in rows))
    notes += haze_notes(result)
    if result.grid.areas is None:
        notes.info("no_map_grid", "The result lies on no map grid, so areas are in pixels only.")


def _area_rows(cover: Cover) -> Iterator[list[Any]]:
    """Every class has a row, in the library's order, so that the tables of several scenes line up."""
    for area in cover.areas(list(range(len(cover.names)))):
        share = area.cover if cover.clear else None
        numbers = share, area.extent / cover.extent, area.pixels, area.extent if cover.pixel_area else None
        yield [area.name, *("" if n is None else float(f"{n:.7g}") for n in numbers)]


def fraction_table(result: xr.Dataset) -> pd.DataFrame:
    """The result for a table of spectra: a row for each id, and a column for each class or spectrum.

    The fractions of a row add up to 1. After them come any standard errors, `shade`, `residual_rmse`, and
    `flags`, which names the reasons to doubt the row.
    """
    if not isinstance(result, xr.Dataset) or not (view := view_of_maps(result)).is_table:
        raise InputError("This is not the result for a table of spectra: for a scene, use areas or export")
    rows = view.dataset.isel(x=0).compute()
    if view.has_classes:
        shares = rows["class_fraction"]
    else:
        lit = rows["abundance"][~view.is_shade]
        shares = lit / lit.sum("endmember").where(lambda total: total > 0)
    names = list(map(str, shares[view.dim].values))
    columns = dict(zip(names, shares.values, strict=True))
    if "class_fraction_error" in view.map_names:
        columns |= zip((f"{name}_error" for name in names), rows["class_fraction_error"].values, strict=True)
    masks = view.flag_masks.items()
    reasons = [" ".join(name for name, mask in masks if code & mask) for code in rows["flags"].values]
    extras = {"shade": rows["shade"].values, "residual_rmse": rows["residual_rmse"].values}
    for name, values in (extras | {"flags": np.array(reasons, object)}).items():
        columns[f"{name}_of_fit" if name in names else name] = values  # A class may be called shade.
    return pd.DataFrame(columns, pd.Index(rows["id"].values, name="id"))


def write_library(library: xr.DataArray, path: str | os.PathLike[str]) -> None:
    """One spectrum a column, replacing any file at `path`.

    `open_library` reads back the same values, names, classes, wavelengths and widths.
    """
    library = open_library(library)
    axes = {f"{key}_nm": library[key].to_numpy() for key in ("wavelength", "fwhm") if key in library.coords}
    names: np.ndarray = library["band_name"].to_numpy() if "band_name" in library.coords else np.zeros(0)
    # Only the names of a sensor's bands read back as bands.
    named = len(names) > 1 and all(band_key(name) and name[0].isalnum() for name in names)
    bands = np.array(list(map(_cell, names))) if named else np.arange(library.sizes["band"]) + 1
    columns = axes or {"band": bands}
    # `as_text` also marks the names that would be read back as a number or a title.
    labels = [[*columns, *map(as_text, library["endmember"].to_numpy())]]
    if "class" in library.coords:
        labels.append(["class", *[""] * (len(columns) - 1), *map(as_text, library["class"].to_numpy())])
    rows: list[Iterable[str]] = [[_cell(label, quoted=True) for label in row] for row in labels]
    rows += (map(to_cell, row) for row in zip(*columns.values(), *library.to_numpy(), strict=True))

    target = Path(path).expanduser()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        try:
            _write_csv(partial, rows)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}") from error


def check_output(output: Any, suffixes: tuple[str, ...], overwrite: bool) -> Path:
    path = local_output(output)
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"Cannot write {path.name}: name a file that ends in {' or '.join(suffixes)}")
    refuse_existing([path], overwrite)
    return path


def write_table(
    table: pd.DataFrame, path: Path, overwrite: bool, points: np.ndarray | None = None, crs: str | None = None
) -> None:
    """As CSV, or as a GeoPackage with a point for each row."""
    with staged([path], overwrite) as scratch:
        if path.suffix.lower() == ".csv":
            return _write_frame(table, scratch / path.name)
        shapes = geo("shapely").to_wkb(geo("shapely").points(points))
        columns = [table[title].to_numpy() for title in table]
        with warnings.catch_warnings(action="ignore"):  # that there is no CRS
            options = {"driver": "GPKG", "geometry_type": "Point", "crs": crs, "layer": "plots"}
            geo("pyogrio.raw").write(str(scratch / path.name), shapes, columns, list(table), **options)


def _write_frame(table: pd.DataFrame, path: Path, float_format: str = "") -> None:
    def cells(column: pd.Series) -> pd.Series:
        if column.dtype.kind == "f" and float_format:
            text = column.map(lambda number: format(number, float_format))
        else:
            text = column.map(_cell) if column.dtype.kind == "O" else column.astype(str)
        return text.where(column.notna(), "")

    rows = zip(*(cells(column) for _, column in table.items()), strict=True)
    _write_csv(path, [map(_cell, table), *rows], os.linesep)


def _cell(value: Any, quoted: bool = False) -> str:
    """Text that a spreadsheet would run gets an apostrophe, and no other does, so that tables still join."""
    if not isinstance(value, str):
        return str(value)
    text = f"'{value}" if _FORMULA.match(value) else value
    return '"{}"'.format(text.replace('"', '""')) if quoted or _ENDS_CELL.search(text) else text


def _write_csv(path: Path, rows: Iterable[Iterable[str]], line_end: str = "\r\n") -> None:
    """Any text among the cells has been through `_cell`."""
    text = "".join(",".join(row) + line_end for row in rows)
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
