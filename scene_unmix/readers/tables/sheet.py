"""The table within a file's rows, without comments and footnotes, and what its titles mean."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from scene_unmix.core.notes import Notes
from scene_unmix.errors import InputError
from scene_unmix.readers.tables.cells import MISSING, to_numbers
from scene_unmix.readers.wavelengths import TITLE_UNIT


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


_SUFFIX = rf"[\W_]*(in )?({TITLE_UNIT})?\W*"
WAVELENGTH = _pattern(
    r"[#\s(\[]*(((band|cent(er|re|ral))[ _]?)?wave[ _]?(length|number)s?.*|"
    r"wellenl.*|longueur.*|longitud de.*|"
    rf"(wl|wv|wvl|wvls|wav|wave|waves|wavel|wavelen|lambda|λ|(band[ _]?)?cent(er|re)s?|{TITLE_UNIT})"
    rf"{_SUFFIX})"
)
FWHM = _pattern(rf".*fwhm.*|resolution +in .*|(band[ _]?(width|pass)|resolution){_SUFFIX}")
COUNTER = _pattern(r"\W*|unnamed: \d+|(bands?|channels?|index|idx|row|no|nr)[ _]?(number|no|id|index)?\.?")
GOOD_BAND = _pattern(r"bbl|good[ _]?(bands?|wavelengths?)")
NAME = _pattern(r"((spectr(um|a)|sample|material|endmember)s?[ _]?)?names?")
OTHER_NAME = _pattern(r"(spectr(um|a)|sample|material|endmember|label|mineral)s?([ _]?id)?|id|file[ _]?name")
IDENTIFIER = _pattern(
    r"(.*[ _.])?id|ident(ifier)?|[fo]id|ogc_fid|objectid|system:index|\.geo|geom(etry)?|wkt|cell|"
    r"(point|file|map)[ _][xy]|[xy][ _.]?coord.*|coords?\.x\d|"
    r"lat(itude)?|lon(g|gitude)?|lng|easting|northing"
)
TIME = _pattern(r"(.*[ _])?(date|time|timestamp)s?([ _].*)?")
# What a table's values are, and the names of those that are no reflectance.
QUANTITY = _pattern(
    r"((measure(ment|d)|spectr(al|um)|reflectance|y)[ _]?)?(units?|quantity)|measurement([ _]type)?"
)
NOT_REFLECTANCE = _pattern(
    r"((target|reference|white|dark|norm)\W+)?((ir)?radiance|(raw[ _])?(counts|dn)|digital numbers?|raw)"
    r"( *[(\[].*)?|.*[(\[](counts|dn)[)\]]|[(\[]?[mµu]?w ?[/ ] ?\(?c?m\W*2.*"
)
# A spectrometer's export may have the readings beside their ratio.
READING = _pattern(r"(sample|target|scope|dark|white|reference|ref\.?)([ _](reference|current|spectrum))?")
RATIO = _pattern(r"refl(ectance|ection|\.)?\W*(percent\W*)?")
_SPREAD = r"st(an)?d(ard)?[ _.]?(dev(iation)?|err(or)?)|stdev|variance|uncertainty"
_SURELY_SPREAD = _pattern(rf"(.*[\W_])?({_SPREAD})([\W_].*)?|std|sd|sigma|errors?")
_STATISTIC = r"std|sd|sem?|sigma|err(?:or)?|var|unc|cv|ci[ _]?\d*|min|max|lower|upper|count|n"
_AFTER, _BEFORE = _pattern(rf"(.+?)[\W_]+(?:{_STATISTIC})\W*"), _pattern(rf"(?:{_STATISTIC})[\W_]+(.+?)\W*")
_MEAN = _pattern(r"^(mean|avg|average|median)([\W_]+|$)|[\W_]+(mean|avg|average|median)\W*$|\W+$")
CLASS = _pattern(r"class(es)?|(endmember|material).?class|class.?name")
OTHER_CLASS = _pattern(r"(class|level|categor|group|type|klasse).*|land[ _]?cover|cover[ _]?type|lulc")
KIND = _pattern(r"(mineral|material|endmember|label|(grid)?code)s?")  # classes, if they repeat
# A wavelength or band number with a label: 400 nm, X400, B12, Band 3 (0.45 um).
BAND_LABEL = _pattern(
    r"(?:(?:band|b|channel|ch|x|v|w|wl|wvl|wavelength|r|rfl|refl?|reflectance|nm)[ _.-]?|band ?\d+\W+)?"
    rf"(\d+(?:[.,]\d+)?)[ _]?\(?({TITLE_UNIT})?\)?"
)
PERCENT = _pattern(r"\D*(%|percent(age)?)\W*")
_FORMULA_OR_NUMBER = _pattern(r"[=+\-@#−].*|[\d.,][\d.,ed' +%-]*|inf(inity)?|total|sum")  # noqa: RUF001

NO_TABLE = "it holds no table of spectra"

Rows = dict[int, list[str]]  # by their number in the file
_HEAD = 1000  # rows; any titles and metadata lie within so many
_STARTS_AS_NUMBER = re.compile(r"-?[\d.,]+([eE][-+]?\d+)?")


@dataclass
class Sheet:
    """A grid of cells, as text and as numbers (NaN where a cell is none)."""

    text: np.ndarray
    numbers: np.ndarray
    row_numbers: np.ndarray
    turned: bool = False
    notes: Notes = field(default_factory=Notes)
    class_title: str | None = None  # as the user gave it, in lower case

    def turn(self) -> "Sheet":
        return replace(self, text=self.text.T, numbers=self.numbers.T, turned=True)

    def place(self, row: int, column: int) -> str:
        row, column = (column, row) if self.turned else (row, column)
        return f"row {self.row_numbers[row]}, column {column + 1}"

    def is_label(self, row: int, column: int) -> bool:
        return bool(np.isnan(self.numbers[row, column])) and self.text[row, column].lower() not in MISSING

    def values(self, rows: np.ndarray, columns: list[int], gaps: bool = True) -> np.ndarray:
        """The numbers of these cells. Words among them are an error, and so are blanks without `gaps`."""
        values = self.numbers[rows[:, None], columns]
        for down, across in np.argwhere(np.isnan(values)):
            row, column = rows[down], columns[across]
            if self.is_label(row, column) or not gaps:
                raise InputError(
                    f"{self.place(row, column)} holds '{self.text[row, column]}', which is not a number; "
                    f"correct it{', or leave it empty for a gap' * gaps}"
                )
        return values

    def used_columns(self) -> list[int]:
        return np.flatnonzero((self.text != "").any(0)).tolist()


def find_sheet(rows: Iterable[list[str]], decimal: str | None) -> Sheet:
    doubtful, bulk, bulk_numbers = _set_bulk_aside(rows)
    kept = _without_margins(_without_comments(doubtful))
    if not kept:
        raise InputError(NO_TABLE)
    notes = Notes()
    kept = _without_broken_metadata(kept, notes)
    table = list(kept.values())
    counts = Counter(len(row) for row in table)
    usual = max(counts, key=lambda length: (counts[length], length))
    if len(table[0]) == usual - 1 and all(len(row) == usual and row[-1] for row in table[1:]):
        if WAVELENGTH.fullmatch(table[0][0]) and table[1][0] != "1":
            raise InputError(f"row {next(iter(kept))} has one title fewer than the other rows have cells")
        table[0] = ["", *table[0]]  # R leaves out the corner above its row names.
    lines = np.union1d(list(kept), bulk_numbers)
    places = np.searchsorted(lines, list(kept))
    text = np.full((len(lines), max(*counts, bulk.shape[1])), "", dtype=object)
    text[np.searchsorted(lines, bulk_numbers), : bulk.shape[1]] = bulk
    for index, row in zip(places, table, strict=True):
        text[index, : len(row)] = row
    sheet = Sheet(text, to_numbers(text, decimal), lines, notes=notes)
    _refuse_ragged(Sheet(text[places], sheet.numbers[places], lines[places]), table, usual)
    return sheet


def is_total(title: str) -> bool:
    return title.lower() in ("total", "sum")


def statistic_of(title: str, titles: Iterable[str]) -> bool:
    """Whether this is the spread of a spectrum. `soil_se` is, but only beside `soil` or `soil_mean`."""
    stems = {found[1].lower() for pattern in (_AFTER, _BEFORE) if (found := pattern.fullmatch(title))}
    if re.fullmatch(_STATISTIC, title.lower()):
        stems.add("")  # beside a bare `mean`
    if stems and any(other and _MEAN.sub("", other).lower() in stems for other in titles):
        return True
    return bool(_SURELY_SPREAD.fullmatch(title))


def as_text(name: str) -> str:
    """A cell that a spreadsheet shows as text and never runs, and that is read back as `name`."""
    return f"'{name}" if _needs_quote(name) else name


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_quote(cell[1:]) else cell


def _needs_quote(name: str) -> bool:
    bare = " ".join(name.lstrip("'").split())
    of_bands = WAVELENGTH, FWHM, COUNTER, GOOD_BAND, BAND_LABEL
    of_statistics = _SURELY_SPREAD, _AFTER, _BEFORE, _pattern(_STATISTIC)
    reserved = _FORMULA_OR_NUMBER, PERCENT, IDENTIFIER, NOT_REFLECTANCE, RATIO, *of_bands, *of_statistics
    return bare.lower() in MISSING or any(pattern.fullmatch(bare) for pattern in reserved)


def _set_bulk_aside(rows: Iterable[list[str]]) -> tuple[Rows, np.ndarray, np.ndarray]:
    """The rows that need a look, and then the cells and numbers of those that merely carry on a long table.

    A list for each row, and a string for each repeated name, would take forty times the file's size.
    """
    doubtful: Rows = {}
    cells: list[str] = []
    numbers, shared, width, follows = array("l"), lru_cache(2**14)(str), 0, False
    for number, row in enumerate(rows, 1):
        if not any(row):
            continue
        ordinary = (
            len(row) == width and not row[0].startswith("#") and any(map(_STARTS_AS_NUMBER.fullmatch, row))
        )
        if ordinary and follows and len(doubtful) >= _HEAD:
            cells += map(shared, row)
            numbers.append(number)
        else:
            doubtful[number] = row
            width = width if numbers else len(row)
        follows = ordinary
    return doubtful, np.array(cells, object).reshape(len(numbers), width * bool(numbers)), np.asarray(numbers)


def _without_comments(rows: Rows) -> Rows:
    kept = {}
    for number, row in rows.items():
        if not row[0].startswith("#") or (len(row) > 2 and all(map(_is_value, row[1:])) and len(row[0]) > 1):
            kept[number] = row
        elif not kept and (below := rows.get(number + 1)) and _STARTS_AS_NUMBER.fullmatch(below[0]):
            # numpy.savetxt writes the header as a comment.
            titles = row[1:] if row[0] == "#" and len(row) > len(below) else [row[0].lstrip("# "), *row[1:]]
            if len(titles) == len(below):
                kept[number] = titles
        elif row[0] == "#" and not kept and len(row) == len(rows.get(number + 1, ())):
            kept[number] = row
    return kept


def _is_value(cell: str) -> bool:
    return cell.lower() in MISSING or bool(_STARTS_AS_NUMBER.fullmatch(cell))


def _without_margins(rows: Rows) -> Rows:
    """Drop the rows above and below the table, which fill far fewer cells than its own."""
    filled = {number: [cell for cell in row if cell] for number, row in rows.items()}
    widths = [len(cells) for cells in filled.values() if _STARTS_AS_NUMBER.fullmatch(cells[-1])]
    width = float(np.median(widths)) if widths else 2
    if width == 1:
        return rows
    numbers = list(rows)

    def is_margin(number: int, least: float) -> bool:
        return len(filled[number]) < least and not _STARTS_AS_NUMBER.fullmatch(filled[number][0])

    while numbers and is_margin(numbers[0], max(2, width / 2)):
        if width == 2 and not rows[numbers[0]][0]:
            break  # The name of a lone spectrum, beside an empty corner.
        numbers.pop(0)
    while numbers and is_margin(numbers[-1], 2):
        numbers.pop()
    return {number: rows[number] for number in numbers}


def _without_broken_metadata(rows: Rows, notes: Notes) -> Rows:
    """Drop the rows above the wavelengths that commas or line breaks in their text have put out of step."""
    numbers = list(rows)
    body = [number for number in numbers if _STARTS_AS_NUMBER.fullmatch(rows[number][0])]
    if len(body) < 3:
        return rows
    width = Counter(len(rows[number]) for number in body).most_common(1)[0][0]
    body = [number for number in body if len(rows[number]) == width and all(map(_is_value, rows[number]))]
    head = [number for number in numbers if body and number < body[0]]
    broken = [
        number
        for number in head
        if (any(rows[number][width:]) or len(rows[number]) < width)
        and not any(kind.fullmatch(rows[number][0]) for kind in (WAVELENGTH, NAME, OTHER_NAME, CLASS))
        and not all(map(_is_value, rows[number]))
    ]
    if not broken or len(broken) == len(head):
        return rows
    titles = ", ".join(f"'{rows[number][0][:30]}'" for number in broken[:6])
    notes.guess("broken_rows", f"Left out the rows {titles}, which do not have one cell for each spectrum.")
    return {number: row for number, row in rows.items() if number not in broken}


def _refuse_ragged(sheet: Sheet, table: list[list[str]], usual: int) -> None:
    """A cell too few or too many shifts every value after it."""
    holds_numbers = np.isfinite(sheet.numbers).sum(1) > (np.arange(len(table)) == 0)
    if not np.isfinite(sheet.numbers).any():
        raise InputError(NO_TABLE)
    least = min(usual, sheet.used_columns()[-1] + 1)
    checked = np.flatnonzero(holds_numbers).tolist()
    if checked and checked[0] > 0:
        checked.append(max(range(checked[0]), key=lambda index: len(table[index])))  # The titles.
    for index in checked:
        if len(table[index]) < least or any(table[index][usual:]):
            raise InputError(
                f"row {sheet.row_numbers[index]} has {len(table[index])} cells where others have {usual}; "
                "is the file cut short, or is a name or number with a comma not in quotes?"
            )
