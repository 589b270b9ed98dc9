"""What the titles of a table's rows and columns mean."""

import re
from collections.abc import Collection, Iterable

from scene_unmix.errors import InputError
from scene_unmix.readers.tables.cells import MISSING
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


def is_any(title: str, *kinds: re.Pattern[str]) -> bool:
    return any(kind.fullmatch(title) for kind in kinds)


def name_field(titles: Collection[str]) -> str | None:
    return next((title for kind in (NAME, OTHER_NAME) for title in titles if kind.fullmatch(title)), None)


def choose_classes(
    fields: dict[str, list[str]], wanted: str | None, flag: str = "--class-column"
) -> list[str] | None:
    """The classes among a table's descriptive fields: the one asked for with `flag`, else one so titled."""
    if wanted is not None:
        for title, labels in fields.items():
            if title.casefold() == wanted.strip().casefold():
                return labels
        raise InputError(
            f"there is no class column '{wanted}'; class_column= ({flag}) can be: "
            + (", ".join(filter(None, fields)) or "nothing, as there are no descriptive columns")
        )
    for pattern in (CLASS, OTHER_CLASS):
        if titles := list(filter(pattern.fullmatch, fields)):
            return fields[min(titles, key=str.lower)]  # level_1 before level_2
    return None


def not_reflectance(quantity: str) -> InputError:
    return InputError(
        f"it holds only {quantity}, not reflectance; divide it by a white reference in the spectrometer's "
        "software, and save that"
    )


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
    return bare.lower() in MISSING or is_any(bare, *reserved)
