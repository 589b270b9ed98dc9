"""What every library reader is told, and what it hands back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scene_unmix.errors import InputError


@dataclass(frozen=True)
class Hints:
    """The options of `open_library` that settle how a file is read."""

    spectra_in: str | None = None
    class_column: str | None = None
    variable: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass
class Spectra:
    """A library as stored: `values` is (endmember, band), with wavelengths and widths in nm."""

    values: np.ndarray
    format: str
    names: Sequence[str] | None = None
    wavelength: np.ndarray | None = None
    fwhm: np.ndarray | None = None
    classes: Sequence[str] | None = None
    scale: float | None = None  # the stored value of reflectance 1, where the file states it


def bands_last(matrix: np.ndarray, spectra_in: str | None, bands: int | None = None) -> np.ndarray:
    """Turn an unlabelled matrix to (endmember, band).

    Without a band count the longer side is taken for the bands. That is safe, since the spectra then
    have no wavelengths and must have exactly as many bands as the scene.
    """
    rows, columns = matrix.shape
    if spectra_in is None:
        if rows == columns > 1:
            raise orientation_error()
        in_columns = rows == bands if bands in matrix.shape else rows > columns
        spectra_in = "columns" if in_columns else "rows"
    return matrix.T if spectra_in == "columns" else matrix


def orientation_error() -> InputError:
    return InputError(
        "cannot tell whether each row or each column is a spectrum; "
        "say which with spectra_in= (--spectra-in rows or columns)"
    )


def choose_classes(fields: dict[str, list[str]], wanted: str | None) -> list[str] | None:
    """The classes among a table's descriptive fields: the one asked for, else the first so titled."""
    if wanted is not None:
        for title, labels in fields.items():
            if title.casefold() == wanted.strip().casefold():
                return labels
        raise InputError(
            f"there is no class column '{wanted}'; class_column= (--class-column) can be: "
            + (", ".join(fields) or "nothing, as there are no descriptive columns")
        )
    for pattern in (
        r"class(es)?|(endmember|material).?class|class.?name",
        r"(class|level|categor|group|type).*",
    ):
        for title, labels in fields.items():
            if re.fullmatch(pattern, title, re.IGNORECASE):
                return labels
    return None


def listing(names: Sequence[str], most: int = 6) -> str:
    """The first few names, for a message."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
