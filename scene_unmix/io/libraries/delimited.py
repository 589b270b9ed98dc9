"""CSV, TSV and blank-separated tables."""

from scene_unmix.io.libraries.cells import split_cells
from scene_unmix.io.libraries.spectra import Hints, Spectra
from scene_unmix.io.libraries.table import read_table


def read_delimited(text: str, hints: Hints) -> Spectra:
    return read_table(split_cells(text), hints, "csv")
