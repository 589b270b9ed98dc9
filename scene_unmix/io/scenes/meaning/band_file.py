"""Wavelengths that the user gives in a file of their own."""

import re
import unicodedata

import numpy as np

from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.io.envi_header import decode_text, read_header
from scene_unmix.io.files.paths import Location
from scene_unmix.io.scenes.product import Product
from scene_unmix.io.wavelengths import FWHM, WAVELENGTH, to_nanometres

_MAX_BYTES = 8 * 2**20
_NUMBER = r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?"


def read_band_file(file: Location) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Centres and widths in nm from an ENVI header, a .npy, or text of [number,] centre [, width] a line.

    An AVIRIS .spc file has five columns: centre, width, the uncertainty of each, and the band's number.
    """
    if not file.is_file():
        raise MissingFileError(f"The wavelength file {file} does not exist")
    if file.suffix == ".hdr":
        header = read_header(file)
        if (centres := header.numbers("wavelength")) is None:
            raise InputError(f"{file} has no 'wavelength' list")
        return to_nanometres(centres, header.get("wavelength units"), header.numbers("fwhm", len(centres)))
    if file.size() == 0:
        raise InputError(f"The wavelength file {file} is empty")
    if file.size() > _MAX_BYTES:
        raise InputError(f"{file} is over {_MAX_BYTES >> 20} MB, too large for a list of wavelengths")
    try:
        with file.open() as stream:
            table = np.load(stream) if file.suffix == ".npy" else _table(stream.read())
        table = table.reshape(len(table), -1)
    except InputError:
        raise
    except (ValueError, EOFError):
        table = np.empty((0, 0))
    if len(table) == 1:
        table = table.T
    if table.shape[1] in (4, 5) and np.all(np.abs(table[:, 1:4]) < table[:, :1] / 4):
        table = table[:, :2]
    elif table.shape[1] == 5:
        table = table[:, :3]
    if table.shape[1] > 1 and np.all(table[:, 0] % 1 == 0) and table[:, 0].min() < 100:
        table = table[:, 1:]  # Band numbers
    if table.shape[1] not in (1, 2):
        raise InputError(f"{file} must have one band a line: its centre, and perhaps its FWHM")
    return to_nanometres(table[:, 0], None, table[:, 1] if table.shape[1] == 2 else None)


def spc_beside(product: Product, image: Location) -> None:
    """AVIRIS keeps a flight line's bands in a .spc file, whose name begins the image's."""
    names = [name for name in image.parent.names() if name.lower().endswith(".spc")]
    names = [name for name in names if image.name.startswith(name[:-4])]
    if not names:
        return
    file = image.parent.child(max(names, key=len))
    try:
        centres, widths = read_band_file(file)
    except InputError as error:
        product.warn(f"{error}. It is not used.")
        return
    if centres is None or len(centres) != product.cube.layout.shape[2]:
        product.warn(f"{file.name} does not list the bands of {image.name}, and is not used.")
        return
    product.wavelength, product.fwhm = centres, widths
    product.files.append(file)
    product.notes.append(f"The wavelengths are those of {file.name}.")


def _table(raw: bytes) -> np.ndarray:
    text = unicodedata.normalize("NFKC", decode_text(raw))
    table = _rows(text)
    widths_first = re.search(rf"(?im)^\W*({FWHM}|width)\b.*({WAVELENGTH}|cent(er|re))", text)
    return table[:, ::-1] if widths_first and table.shape[1] == 2 else table


def _rows(text: str) -> np.ndarray:
    lines = [line.replace('"', "").strip(" \t;,") for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    numeric = [all(re.fullmatch(_NUMBER, part) for part in re.split(r"[\s;,]+", line)) for line in lines]
    lines = lines[numeric.index(True) :]
    if any("." in line for line in lines):
        for line in lines:
            if re.search(r"\d,\d", line) and re.search(r"\d[\s;]+\d", line):
                raise InputError(
                    f"In the wavelength file, '{line}' has a comma within a number while others have points; "
                    "write decimals with a point, and no mark between thousands"
                )
        return np.array([re.split(r"[\s;,]+", line) for line in lines], float)
    # No band lies at 0, so a line that begins "0," has a decimal comma.
    decimal_comma = any(re.search(r"\d(\s*;\s*|\s+)\d|,\d+,\s+\d+,\d|^0,\d\d+$", line) for line in lines)
    pairs = [line for line in lines if "," in line]
    if pairs and not decimal_comma and all(re.fullmatch(r"\d+(,\d+)?", line) for line in lines):
        raise InputError(
            f"In the wavelength file, '{pairs[0]}' may be one number with a decimal comma, or two numbers; "
            "write decimals with a point, or put a space between two numbers"
        )
    return np.array(
        [re.split(r"[\s;,]+", re.sub(r",(?=\d)", "." if decimal_comma else ",", line)) for line in lines],
        float,
    )
