"""A reference as the user gives it, with the settings that say how to read it."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from scene_unmix.core.arguments import check_number
from scene_unmix.core.paths import Location, locate
from scene_unmix.errors import InputError, MissingFileError

_HASHED_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class Reference:
    """A reference that needs more than its path. Pass it wherever a reference is taken.

    Args:
        source: A table, points or polygons, or a finer raster: a path, a URL or an object in memory.
        classes: For a class of the result, the columns, labels, codes or bands that stand for it, such as
            `{"vegetation": ["grass", "tree"]}`. Those that have the class's own name need no entry.
        ignore: Columns, labels, codes or bands to leave out.
        class_column: The column that gives each plot's class, where a plot has only one.
        layer: The layer of a GIS file, or the sheet of a workbook.
        crs: The coordinate system of a table's `x` and `y`, if it is not the scene's.
        radius: The radius of each point's plot in metres. A column `radius` can give one for each.
        within_days: Leave out the plots that were measured longer than this before or after the scene.
        decimal: A table's decimal mark, where the numbers do not show it.
        storage_options: Passed to fsspec if `source` is a URL.
    """

    source: Any
    classes: Mapping[str, Any] = field(default_factory=dict)
    ignore: Sequence[Any] = ()
    class_column: str | None = None
    layer: str | None = None
    crs: Any = None
    radius: float | None = None
    within_days: float | None = None
    decimal: str | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in "radius", "within_days":
            if getattr(self, name) is not None:
                check_number(f"The reference's {name}", getattr(self, name))
        if not isinstance(self.classes, Mapping):
            raise InputError("The reference's classes must be a mapping, such as {'vegetation': [3, 4]}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The reference's decimal mark must be . or , and not {self.decimal!r}")

    @property
    def name(self) -> str:
        return str(self.source) if isinstance(self.source, Location) else "memory"

    def identity(self) -> str:
        """Its name, and a fingerprint of its settings and content, or of a large file's size and time."""
        from dask.base import tokenize

        from scene_unmix.readers.scenes.reader import digest

        source, settings = self.source, vars(self) | {"source": None, "storage_options": None}
        if not isinstance(source, Location):
            content: Any = tokenize(getattr(source, "__geo_interface__", source))
        elif source.is_file() and source.size() <= _HASHED_BYTES:
            files = [source, source.parent.first_file([f"{source.stem}.dbf"])]
            content = [hashlib.sha256(file.read(0, file.size())).hexdigest() for file in files if file]
        else:
            content = source.versions()
        return f"{self.name.rpartition('/')[2][-30:]} {digest(content, repr(settings))[:12]}"


def as_reference(given: Any, storage_options: Mapping[str, Any] | None = None) -> Reference:
    """With a path turned into a `Location`."""
    reference = given if isinstance(given, Reference) else Reference(given)
    if isinstance(reference.source, str | os.PathLike):
        place = locate(reference.source, reference.storage_options or storage_options)
        if not (place.is_file() or place.is_dir()):
            place.raise_if_unreachable()
            raise MissingFileError(f"The reference {place} does not exist")
        return replace(reference, source=place)
    return reference
