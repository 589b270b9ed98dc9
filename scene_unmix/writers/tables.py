"""Tables as CSV: a result's areas, the fractions of a table of spectra, and a library."""

import csv
import io
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_labels
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.readers.sensors import band_key
from scene_unmix.readers.table_scene import has_ids, write_fractions
from scene_unmix.readers.tables.cells import to_cell
from scene_unmix.readers.tables.sheet import as_text
from scene_unmix.result.old_cover import cover_dim, cover_of
from scene_unmix.result.old_series import at_date, is_series


def write_areas(result: xr.Dataset, path: Path) -> None:
    """Every class has a row, in the library's order, so that the tables of several scenes line up."""
    if has_ids(result):
        return write_fractions(result, path)
    text = io.StringIO()
    table = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    titles = ["class" if cover_dim(result) == "class" else "spectrum", "cover", "share_of_scene"]
    table.writerow([*["time"] * is_series(result), *titles, "pixels", "area_m2"])
    if is_series(result):
        for index, label in enumerate(date_labels(result["time"].values)):
            table.writerows([label, *row] for row in _rows(at_date(result, index)))
    else:
        table.writerows(_rows(result))
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    path.write_text(text.getvalue(), "utf-8" if text.getvalue().isascii() else "utf-8-sig", newline="")


def _rows(result: xr.Dataset) -> Iterator[list[object]]:
    cover = cover_of(result)
    for area in cover.areas(list(range(len(cover.names)))):
        share = area.cover if cover.clear else None
        numbers = share, area.extent / cover.extent, area.pixels, area.extent if cover.pixel_area else None
        yield [as_text(area.name), *(None if n is None else float(f"{n:.7g}") for n in numbers)]


def write_library(library: xr.DataArray, path: str | os.PathLike[str]) -> None:
    """One spectrum a column, replacing any file at `path`.

    `open_library` reads back the same values, names, classes, wavelengths and widths.
    """
    library = open_library(library)
    axes = {f"{key}_nm": library[key].to_numpy() for key in ("wavelength", "fwhm") if key in library.coords}
    names: np.ndarray = library["band_name"].to_numpy() if "band_name" in library.coords else np.zeros(0)
    # Only the names of a sensor's bands read back as bands.
    named = len(names) > 1 and all(band_key(name) and name[0].isalnum() for name in names)
    columns = axes or {"band": names if named else np.arange(library.sizes["band"]) + 1}
    text = io.StringIO()
    # Quoting every label keeps a semicolon in a name from starting a new cell in a European spreadsheet.
    labels = csv.writer(text, quoting=csv.QUOTE_ALL)
    labels.writerow([*columns, *map(as_text, library["endmember"].to_numpy())])
    if "class" in library.coords:
        labels.writerow(["class", *[""] * (len(columns) - 1), *map(as_text, library["class"].to_numpy())])
    rows = zip(*columns.values(), *library.to_numpy(), strict=True)
    csv.writer(text).writerows(map(to_cell, row) for row in rows)

    target = Path(path).expanduser()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
    try:
        try:
            partial.write_text(text.getvalue(), encoding=encoding, newline="")
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}") from error
