"""The dated products in a folder, a pattern or a list: subfolders, single files or loose band files."""

import contextlib
import fnmatch
import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from scene_unmix.io.files.paths import Location
from scene_unmix.io.scenes.formats.band_folder import matching_files
from scene_unmix.io.sensors import band_key

_SCENE_FILES = (".tif", ".tiff", ".jp2", ".img", ".bsq", ".bil", ".bip", ".dat", ".vrt", ".nc", ".h5", ".he5")
_ARCHIVES = (".zip", ".tar", ".gz")  # A reader opens them, or says to unpack them.
_CLOCK = r"(?:[Tt_-]?(?P<H>[0-2]\d):?(?P<M>[0-5]\d):?(?P<S>[0-5]\d))?"
_DATE = re.compile(
    rf"(?<!\d)(?P<Y>(?:19[7-9]|20\d)\d)(?:(?P<dash>[-_.]?)(?P<m>[01]\d)(?P=dash)(?P<d>[0-3]\d)|(?P<j>[0-3]\d\d))"
    rf"{_CLOCK}(?!\d)"
)
_PERIOD = re.compile(
    r"(?<![^\W_])(?P<Y>(?:19[7-9]|20\d)\d)(?:[-_]?(?P<m>[01]\d))?(?![^\W_])"
)  # of a composite
_OLD_LANDSAT = re.compile(r"^(L[COTE]\d{7})(?=\d{7}[A-Z]{3})")  # path and row run straight into the date


@dataclass(frozen=True)
class Dated:
    """One product: a file or a folder, or the files of its bands."""

    time: np.datetime64 | None
    files: tuple[Location, ...]

    @property
    def source(self) -> Any:
        return self.files[0] if len(self.files) == 1 else list(self.files)


def date_in(name: str) -> tuple[np.datetime64 | None, str]:
    """The first date in a name, and what stands before it.

    A date is 20230601, 2023-06-01 or 2023152, with or without a time; failing that, 2023-06 or 2023.
    """
    name = _OLD_LANDSAT.sub(r"\1_", name)
    for found in *_DATE.finditer(name), *_PERIOD.finditer(name):
        fields = [key for key in "YmdjHMS" if found.groupdict().get(key)]
        with contextlib.suppress(ValueError):
            time = datetime.strptime(
                " ".join(found[key] for key in fields), " ".join(f"%{k}" for k in fields)
            )
            return np.datetime64(time, "ns"), name[: found.start()]
    return None, name


def entries_of(source: Location | list[Location]) -> list[Location]:
    """The files and folders that may be products. There are none in a single file or a Zarr store."""
    if isinstance(source, list):
        return source
    folder, pattern = source, "*"
    if re.search(r"[*?]", source.name) and not (source.is_file() or source.is_dir()):
        folder, pattern = source.parent, source.name
    elif source.is_file():
        return []
    names = folder.names()
    if {"zarr.json", ".zgroup", ".zarray", ".zmetadata"} & set(names):
        return []
    headers = {name[:-4] for name in names if name.lower().endswith(".hdr")}
    chosen = [folder.child(name) for name in fnmatch.filter(names, pattern) if name[0] != "."]
    unpacked = {name.partition(".")[0] for name in names if not name.lower().endswith(_ARCHIVES)}
    return [
        entry
        for entry in chosen
        if entry.suffix in _SCENE_FILES
        or entry.name in headers
        or (entry.suffix in _ARCHIVES and entry.name.partition(".")[0] not in unpacked)
        or (entry.suffix == ".hdr" and pattern.lower().endswith(".hdr"))
        or entry.is_dir()
    ]


def products_of(entries: list[Location]) -> list[Dated]:
    """Loose files of one time are one product, or one for each tile that their names begin with."""
    products, loose = [], defaultdict(list)
    for entry in entries:
        time, before = date_in(entry.name)
        if entry.suffix not in _SCENE_FILES and entry.is_dir():
            inside = {date_in(item.name)[0] for item in entries_of(entry)} - {None}
            products.append(Dated(inside.pop() if time is None and len(inside) == 1 else time, (entry,)))
        elif time is None:
            products.append(Dated(None, (entry,)))
        else:
            loose[entry.parent, time].append((before, entry))
    # A pattern gives its files in the order of their bands.
    listed = (
        file for folder in {folder for folder, _ in loose} for file in matching_files(folder.child("*"))
    )
    order = {file: place for place, file in enumerate(listed)}
    for (_, time), named in loose.items():
        bands_first = any(band_key(word) for before, _ in named for word in re.split(r"[\W_]+", before))
        tiles = defaultdict(list)
        for before, file in sorted(named, key=lambda item: order.get(item[1], 0)):
            tiles["" if bands_first else before].append(file)
        products += [Dated(time, tuple(files)) for files in tiles.values()]
    return products
