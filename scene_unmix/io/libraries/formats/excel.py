"""Excel workbooks."""

import warnings

from scene_unmix.errors import InputError
from scene_unmix.extras import require
from scene_unmix.io.files.paths import Location
from scene_unmix.io.libraries.spectra import VARIABLE_OPTION, Hints, Spectra, listing
from scene_unmix.io.libraries.tables.cells import to_cell
from scene_unmix.io.libraries.tables.table import read_table

MAX_CELLS = 20_000_000


def read_excel(file: Location, hints: Hints) -> Spectra:
    sheets = read_sheets(file, hints.variable)
    found, errors = {}, []
    for title, rows in sheets.items():
        try:
            found[title] = read_table(rows, hints, "xlsx")
        except InputError as error:
            errors.append((sum(map(len, rows)), f"in sheet '{title}', {error}"))
    # A small table of notes that happens to parse must not stand in for the spectra.
    labelled = {title: spectra for title, spectra in found.items() if spectra.wavelength is not None}
    found = labelled or found
    largest = max((sum(map(len, sheets[title])) for title in found), default=-1)
    if errors and (not found or (not labelled and max(errors)[0] > largest)):
        raise InputError(max(errors)[1])
    if len(found) > 1:
        raise InputError(
            f"several sheets hold spectra ({listing(list(found))}); name one with {VARIABLE_OPTION}"
        )
    return next(iter(found.values()))


def read_sheets(file: Location, wanted: str | None) -> dict[str, list[list[str]]]:
    openpyxl = require("openpyxl", "excel", "Reading an Excel workbook")
    sheets: dict[str, list[list[str]]] = {}
    cells = 0
    with file.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles that it does not keep.
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for sheet in book.worksheets:
            if sheet.title.casefold() != wanted.casefold() if wanted else sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # Some writers state a wrong size.
            rows = []
            for row in sheet.iter_rows(values_only=True):
                cells += len(row)
                if cells > MAX_CELLS:
                    raise InputError(f"it has over {MAX_CELLS:,} cells, too many for a library")
                rows.append([to_cell(value) for value in row])
            width = max(map(len, rows), default=0)
            sheets[sheet.title] = [row + [""] * (width - len(row)) if any(row) else [] for row in rows]
    if not sheets:
        raise InputError(f"it has no sheet '{wanted}', only {listing(book.sheetnames)}")
    return sheets
