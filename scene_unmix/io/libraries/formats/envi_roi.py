"""ENVI's regions of interest as text: their names and sizes, then a line for each pixel."""

import re
from dataclasses import dataclass

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import Hints, Spectra, choose_classes
from scene_unmix.io.libraries.tables.cells import number_rows

_FLAGS = re.IGNORECASE | re.MULTILINE
_TITLES = re.compile(r"^[; \t]*(ID\b[^:\n]*|(File\s+)?X\W+(File\s+)?Y\b.*|B1\b.*)$", _FLAGS)


@dataclass(frozen=True)
class RoiPixels:
    classes: list[str]  # one for each pixel
    columns: dict[str, np.ndarray]  # by title, in lower case
    image: tuple[int, int] | None  # its width and height


def is_roi_text(text: str) -> bool:
    return bool(re.search(r"^[ \t]*;\s*ROI\s+name\s*:", text[:2000], _FLAGS))


def is_roi_xml(text: str) -> bool:
    return "<RegionsOfInterest" in text[:500]


def needs_scene() -> InputError:
    return InputError(
        "it holds ENVI's regions without their spectra; take those from the scene with "
        "`scene-unmix extract SCENE --regions FILE`"
    )


def read_roi_pixels(text: str, decimal: str | None = None) -> RoiPixels:
    names = re.findall(r"^[ \t]*;\s*ROI\s+name\s*:(.*)$", text, _FLAGS)
    counts = list(map(int, re.findall(r"^[ \t]*;\s*ROI\s+npts\s*:\s*(\d+)", text, _FLAGS)))
    heading = _TITLES.search(text)
    if heading is None or len(names) != len(counts):
        raise InputError("ENVI's regions need a name and npts each, and a line of titles; is it cut short?")
    titles = [" ".join(t.split()) for t in re.findall(r"(?:file|map)\s+[xy]|[^\s,]+", heading[1].lower())]
    body = re.sub(r"(?m)^[ \t]*;.*", "", _TITLES.sub("", text))
    body = body.replace(",", " ") if "," in heading[1] else body
    table = number_rows(body, 0, len(titles), decimal or ".,"["," in body])
    if len(table) != sum(counts):
        raise InputError(
            f"it lists {len(table):,} pixels, but its regions have {sum(counts):,}; is it cut short?"
        )
    size = re.search(r"File\s+Dimension\s*:\s*(\d+)\s*x\s*(\d+)", text, _FLAGS)
    classes = [name.strip(" \t,") for name, count in zip(names, counts, strict=True) for _ in range(count)]
    return RoiPixels(
        classes, dict(zip(titles, table.T, strict=True)), (int(size[1]), int(size[2])) if size else None
    )


def read_roi_spectra(text: str, hints: Hints) -> Spectra:
    pixels = read_roi_pixels(text, hints.decimal)
    bands = [values for title, values in pixels.columns.items() if re.fullmatch(r"b\d+", title)]
    if not bands:
        raise needs_scene()
    classes = choose_classes({"class": pixels.classes}, hints.class_column)
    return Spectra(np.column_stack(bands), "envi-roi", pixels.classes, classes=classes)
