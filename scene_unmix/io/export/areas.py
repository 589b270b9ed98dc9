"""The table of areas, as CSV. A table of spectra has no areas, and gets its rows' fractions."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from scene_unmix.io.libraries.tables.titles import as_text
from scene_unmix.io.results.cover import cover_dim, cover_of
from scene_unmix.io.series.results import at_date, date_labels, is_series
from scene_unmix.io.series.table import has_ids, write_fractions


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
