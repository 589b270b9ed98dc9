"""Wavelengths that the user gives in a file of their own."""

import re

import numpy as np

from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.io.envi_header import MAX_HEADER_BYTES, decode_text, read_header
from scene_unmix.io.paths import Location
from scene_unmix.io.wavelengths import to_nanometres

_NUMBER = r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?"


def read_band_file(file: Location) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Centres and widths in nm from an ENVI header, a .npy, or text of [number,] centre [, width] a line."""
    if not file.is_file():
        raise MissingFileError(f"The wavelength file {file} does not exist")
    if file.suffix == ".hdr":
        header = read_header(file)
        if (centres := header.numbers("wavelength")) is None:
            raise InputError(f"{file} has no 'wavelength' list")
        return to_nanometres(centres, header.get("wavelength units"), header.numbers("fwhm", len(centres)))
    try:
        with file.open() as stream:
            table = np.load(stream) if file.suffix == ".npy" else _table(stream.read(MAX_HEADER_BYTES))
        table = table.reshape(len(table), -1)
    except (ValueError, EOFError):
        table = np.empty((0, 0))
    if len(table) == 1:
        table = table.T
    if table.shape[1] > 1 and np.all(table[:, 0] % 1 == 0) and table[:, 0].min() < 100:
        table = table[:, 1:]  # Band numbers
    if table.shape[1] not in (1, 2):
        raise InputError(f"{file} must have one band a line: its centre, and perhaps its FWHM")
    return to_nanometres(table[:, 0], None, table[:, 1] if table.shape[1] == 2 else None)


def _table(raw: bytes) -> np.ndarray:
    lines = [line.replace('"', "").strip(" \t;,") for line in decode_text(raw).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    numeric = [all(re.fullmatch(_NUMBER, part) for part in re.split(r"[\s;,]+", line)) for line in lines]
    lines = lines[numeric.index(True) :]
    if any("." in line for line in lines):
        return np.array([re.split(r"[\s;,]+", line) for line in lines], float)
    if all(re.fullmatch(r"\d+(,\d+)?", line) for line in lines) and any("," in line for line in lines):
        raise InputError(f"'{lines[0]}' in the wavelength file may be one number or two; use decimal points")
    decimal_comma = any(re.search(r"\d(\s*;\s*|\s+)\d", line) for line in lines)
    return np.array(
        [re.split(r"[\s;,]+", line.replace(",", "." if decimal_comma else ",")) for line in lines], float
    )
