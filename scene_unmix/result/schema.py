"""Every variable and attribute of a result. Nothing else lists them.

A result has maps; figures, which sum up one date; and variables that all its dates share. In a series the
maps and the figures have `time` first. A single scene has no time axis, and its plain numbers are attributes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np

FORMAT_VERSION = 3
READABLE_VERSIONS = tuple(range(1, FORMAT_VERSION + 1))

# A pixel is clear if it has no flag. A run stores these, and `flag_pixels` counts them.
STORED_FLAGS = {"no_data": 1, "few_bands": 2, "poor_fit": 4, "too_bright": 8, "too_dark": 16}
# These are set on opening. Which dates are hazy is known only at the end, and may change as more are added.
FLAGS = STORED_FLAGS | {"hazy": 32, "unclear_dates": 64}
NO_DATA = FLAGS["no_data"]
UNCORRECTED = "uncorrected_"  # before the name of a variable, for its values before a correction


@dataclass(frozen=True)
class Map:
    dim: str | None  # before y and x
    long_name: str
    option: str = ""  # of `unmix`, without which it is not made
    of_spectra: bool = False  # `maps="classes"` leaves it out
    dtype: type = np.float32
    empty: float = np.nan  # where there is no data

    @property
    def dims(self) -> tuple[str, ...]:
        return (self.dim, "y", "x") if self.dim else ("y", "x")


@dataclass(frozen=True)
class Figure:
    dims: tuple[str, ...]
    long_name: str
    dtype: type = float
    empty: Any = np.nan  # on a date without data
    mean_of: str = ""  # the map whose mean it is
    over: Literal["clear", "pixels", "fitted"] = "clear"  # and the count of `Tally` that divides the sum
    series_only: bool = False


MAPS = {
    "abundance": Map("endmember", "abundance", of_spectra=True),
    "class_abundance": Map("class", "abundance summed over each class", of_spectra=True),
    "fraction": Map("endmember", "share of the pixel's cover", "normalize"),
    "class_fraction": Map("class", "each class's share of the pixel's cover"),
    "abundance_error": Map(
        "endmember", "standard error of the abundance", "standard_errors", of_spectra=True
    ),
    "class_fraction_error": Map("class", "standard error of the class's share", "standard_errors"),
    "shade": Map(None, "1 less the total abundance, and at least 0"),
    "flags": Map(None, "reasons to doubt the pixel", dtype=np.uint8, empty=NO_DATA),
    "residual_rmse": Map(None, "root mean square of what the library and the stripes leave unexplained"),
    "outlier_fraction": Map(None, "share of the pixel's bands taken as outliers"),
}
# Each is in proportion to the cover. The best comes first.
COVER_MAPS = "class_fraction", "class_abundance", "abundance"
CORRECTED_MAPS = "class_fraction", "class_fraction_error"
MAPS |= {
    UNCORRECTED + name: replace(kind, long_name=f"{kind.long_name}, uncorrected", option="reference")
    for name, kind in MAPS.items()
    if name in CORRECTED_MAPS
}

_CLASS_COVER = "each class's mean fraction over the unflagged pixels"
FIGURES = {
    "stripe": Figure(("band", "x"), "offset of each band and detector", np.float32),  # or y, along rows
    "mean_abundance": Figure(
        ("endmember",),
        "mean abundance over the pixels with data",
        np.float32,
        mean_of="abundance",
        over="pixels",
    ),
    "peak_abundance": Figure(("endmember",), "highest abundance in any pixel", np.float32),
    "mean_fraction": Figure(
        ("endmember",), "mean fraction over the unflagged pixels", np.float32, mean_of="fraction"
    ),
    "flag_pixels": Figure(("flag",), "pixels that have each flag", int, 0),
    "class_cover": Figure(("class",), _CLASS_COVER, mean_of="class_fraction"),
    "uncorrected_class_cover": Figure(
        ("class",), f"{_CLASS_COVER}, uncorrected", mean_of="uncorrected_class_fraction"
    ),
    "pixels": Figure((), "pixels with data", int, 0),
    "flagged_pixels": Figure((), "pixels with data that have a flag", int, 0),
    "rmse": Figure((), "root mean square of the residual", mean_of="residual_rmse", over="fitted"),
    "outlier_share": Figure(
        (), "share of the unflagged pixels' values taken as outliers", mean_of="outlier_fraction"
    ),
    "converged": Figure((), "whether the rounds reached the tolerance", bool, True),
    "rounds": Figure((), "rounds taken", int, 0),
    "scene_source": Figure((), "where the date was read from", object, ""),
    "clear_share": Figure((), "share of pixels with data and no flag", empty=0, series_only=True),
    "hazy": Figure(
        (), "whiter than the clear dates, as under cloud, haze or snow", bool, False, series_only=True
    ),
    "date_notes": Figure((), "notes that hold for this date only", object, "", series_only=True),
}
PIXEL_COUNTS = "pixels", "flagged_pixels", "flag_pixels"  # the figures that a mean is weighed by
SHARED = {
    "noise_sigma": (("band",), "the sensor's noise"),
    "spectra": (("endmember", "band"), "the library as used"),
    "class_confusion": (
        ("class", "found_class"),
        "mean fractions found in the library's spectra of a class, when unmixed by the others",
    ),
}
HISTORY = {  # along `round`, which only a single scene has
    "history_distance": "estimated relative distance from the solution",
    "history_step": "relative change of the abundances",
    "history_residual": "norm of the weighted residual, outliers clipped",
}
COORDINATES = "band", "round", "endmember", "flag", "class", "endmember_class", "found_class", "is_shade"
NAMES = {*MAPS, *FIGURES, *SHARED, *HISTORY, *COORDINATES}
# What the report shows besides the cover:
REPORTED = "spectra", "noise_sigma", "mean_abundance", "peak_abundance", "residual_rmse", "outlier_fraction"


@dataclass(frozen=True)
class Attributes:
    """The attributes that are read, with what to take where a result lacks one, as older formats do.

    Besides them a result has the figures without dimensions, and each setting of the model under its name.
    """

    format_version: int = 1
    scene_unmix_version: str = ""
    complete: bool = True
    notes: tuple[str, ...] = ()
    suspicions: tuple[str, ...] = ()
    # The inputs
    scene_source: str = ""
    scene_open_options: str = "{}"  # JSON
    scene_acquired: str = ""
    scene_identity: str = ""
    library_source: str = ""
    library_identity: str = ""
    options: str = "{}"  # JSON of the settings as they were given
    # The model
    choices: str = ""  # JSON of all that was taken from the sample
    model: str = ""
    regularizer: str = ""
    stripes: str = ""
    tol: float | None = None
    roughness: float = 1.0
    sensor_noise: float | None = None
    typical_residual: float | None = None
    unfit_bands: tuple[int, ...] = ()
    in_doubt: tuple[str, ...] = ()  # the classes, or spectra, whose cover the noise hides
    mixing: str = "linear"
    incidence: float = 30.0
    emergence: float = 0.0
    reflectance_unit: float = 1.0
    reflectance_factor: int = 0
    # A correction
    correction: str = ""  # JSON
    corrections: tuple[str, ...] = ()  # of the results in a batch's folder, where they differ
    reference_source: str = ""  # which only the result that the correction was learnt on has
    # Several dates or results
    dates: int = 0
    results: tuple[str, ...] = ()  # the names of those in a batch's folder
    composite: bool = False  # whether a user has combined the dates, by a mean or the like

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> Attributes:
        given = {field.name: attrs[field.name] for field in fields(cls) if field.name in attrs}
        for name, value in given.items():
            if getattr(cls, name) == ():  # NetCDF keeps a list of texts as lines, and one of one as a number.
                items = value.splitlines() if isinstance(value, str) else np.ravel(value).tolist()
                given[name] = tuple(items)
        return cls(**given)


def figure_dims(name: str, attrs: Mapping[Any, Any]) -> tuple[str, ...]:
    """After any time axis, in a result with these attributes."""
    return ("band", "y") if name == "stripe" and attrs.get("stripes") == "rows" else FIGURES[name].dims


def flag_attrs(flags: Mapping[str, int] = STORED_FLAGS) -> dict[str, Any]:
    """As the CF conventions describe bits."""
    return {"flag_masks": list(flags.values()), "flag_meanings": " ".join(flags)}
