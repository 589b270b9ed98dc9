"""The many ways to spell a band's name."""

import re

_SYNONYMS = {
    "coastal": r"coastal(aerosol|blue)?|ultrablue",
    "green1": r"green[i1]",
    "rededge1": r"rededge(1|071)|re1",
    "rededge2": r"rededge(2|075)|re2",
    "rededge3": r"rededge(3|078)|re3",
    "nir": r"nir1?|nearinfrared",
    "broadnir": r"broadnir|nirbroad",
    "nir08": r"nir(08|2)|narrownir|nirnarrow|rededge4",
    "nir09": r"nir09|watervapou?r",
    "swir16": r"swir(1|16)",
    "swir22": r"swir(2|22)",
    "pan": r"pan(chro(matic)?)?",
} | {name: name for name in ("blue", "green", "yellow", "red", "rededge", "swir12", "swir3", "cirrus")}
# What Earth Engine adds to the bands of a composite. A spread or a count is no reflectance, so is not here.
_STATISTIC = r"_(median|medoid|mean|mode|min|max|first|last|p\d+)$"
_RESOLUTION = r"([_ .-]\d+m)?(_1)?"  # MODIS ends its daily layers with _1.
BEFORE_BAND = "sr|sur_refl|nadir_reflectance|final|interim|nrt"  # After these, "band2" is no mere count.
_NUMBERED = re.compile(
    rf"(?:(?:.*[_ .-])?b|(?:.*[_ .-])?(?:{BEFORE_BAND}|toa)_band)0*(\d+[an]?){_RESOLUTION}"
    r"(?: ?[(,:].*)?"
)


def band_word(name: object) -> str:
    """A name without its case, punctuation, prefix and suffix: "swir2" for nbart_swir_2."""
    return re.sub(r"^(nbart?|sr)_|[_ -]\d+m$|[_ -]", "", _plain(name))


def band_key(name: object) -> str | None:
    """One spelling for a band's name: "B2" for B02, SR_B2 or B2_median, and "swir16" for SWIR_1.

    None if it names no band. "Band 2" does not: GDAL calls the second layer of any file that.
    """
    text = _plain(name)
    if (numbered := _NUMBERED.fullmatch(text)) and not re.search(r"(^|_)(st|qc|qa)_b", text):
        return f"B{numbered[1].upper()}"
    word = band_word(name)
    return next((key for key, pattern in _SYNONYMS.items() if re.fullmatch(pattern, word)), None)


def _plain(name: object) -> str:
    return re.sub(_STATISTIC, "", str(name).strip().lower())
