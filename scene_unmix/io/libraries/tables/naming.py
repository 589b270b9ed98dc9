"""Which of a table's descriptive rows names the spectra, and which may group them."""

from scene_unmix.io.libraries.spectra import listing
from scene_unmix.io.libraries.tables.sheet import Sheet
from scene_unmix.io.libraries.tables.titles import (
    CLASS,
    KIND,
    NAME,
    OTHER_CLASS,
    OTHER_NAME,
    QUANTITY,
    TIME,
    WAVELENGTH,
)

_NO_NAMES = ("system:index", ".geo", "geom", "geometry", "wkt")


def find_name_row(sheet: Sheet, fields: dict[int, str], columns: list[int], ids_name: bool) -> int | None:
    """The row that names the spectra: one so titled, else the one with the most different labels.

    The numbers that a GIS gives its features make worse names than their classes do.
    """

    def labels(row: int) -> set[str]:
        return {sheet.text[row, column] for column in columns if sheet.is_label(row, column)}

    for pattern in (NAME, OTHER_NAME, WAVELENGTH):
        titled = [row for row, title in fields.items() if pattern.fullmatch(title)]
        if titled := [row for row in titled if pattern is NAME or labels(row)]:
            return max(titled, key=lambda row: len(labels(row))) if pattern is OTHER_NAME else titled[0]

    def merit(row: int) -> tuple[int, int]:
        title = fields[row]
        if TIME.fullmatch(title) or QUANTITY.fullmatch(title) or title.lower() in _NO_NAMES:
            return 0, 0
        if CLASS.fullmatch(title) or OTHER_CLASS.fullmatch(title):
            return 2, len(labels(row))
        if labels(row) or (ids_name and OTHER_NAME.fullmatch(title)):
            # One remark throughout tells spectra apart less well than their classes do.
            return 1 if len(labels(row)) == 1 < len(columns) else 3, len(labels(row))
        # Numbers name spectra only from the head of the table.
        return int(bool(OTHER_NAME.fullmatch(title)) or (row == 0 and (ids_name or not sheet.turned))), 0

    return max((row for row in fields if merit(row)[0]), key=merit, default=None)


def classes_at_need(
    fields: dict[str, list[str]], names: object, classes: list[str] | None
) -> tuple[list[str] | None, list[str]]:
    """Without `classes`, a field such as `mineral` gives them. A note names the fields that might have."""
    grouping = [title for title, labels in fields.items() if 1 < len(set(labels)) < len(labels)]
    kinds = [title for title in fields if KIND.fullmatch(title)]
    classes = classes or next((fields[title] for title in kinds if title in grouping), None)
    worded = [title for title in grouping if any(label[:1].isalpha() for label in fields[title])]
    unused = [
        title
        for title in dict.fromkeys(kinds + ([] if classes else worded))
        if fields[title] not in (names, classes)
    ]
    note = f"Not used: {listing(unused)}. class_column= (--class-column) takes the classes from a column."
    return classes, [note] * bool(unused)
