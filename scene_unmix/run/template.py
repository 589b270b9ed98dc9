"""Choices that a run takes over, so that neighbouring scenes and dates agree.

They are those of an earlier result in `like=`, or those that the dates of a series share.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.notes import Notes
from scene_unmix.errors import InputError
from scene_unmix.matching.match import Match
from scene_unmix.matching.resample import like_bands
from scene_unmix.matching.usable_bands import band_coord
from scene_unmix.model.choices import Choices
from scene_unmix.model.explanations import MODEL_CHANGED
from scene_unmix.model.options import Options
from scene_unmix.result.view import Result

_INHERITED = "regularizer", "mixing", "incidence", "emergence", "screen"
_DRIFT = 0.5  # of the usual step between bands; a sensor's wavelengths move less between dates
_SAME_SPECTRUM = 0.05  # radians, which leaves room for that drift
_LIKE_SPECTRUM = 0.2  # the same, on another sensor's like bands, which may lie 70 nm off
_OTHER_UNITS = 30.0  # a scene that is only darker is never that far off
_FEW_CLEAR = 0.1  # of the grid; swaths and flight lines fill more


@dataclass(frozen=True)
class Template:
    choices: Choices
    options: dict[str, object]
    names: list[str]
    spectra: np.ndarray
    wavelength: np.ndarray | None
    fwhm: np.ndarray | None = None
    same_spectrum: float = _SAME_SPECTRUM
    date: str = ""  # the label of the date that follows it, in a series

    @classmethod
    def of(cls, like: Result) -> Template:
        """It reads only what all the dates of a result share."""
        result = like.dataset
        try:
            choices, options = Choices.from_json(like.attributes.choices), json.loads(like.attributes.options)
        except KeyError, TypeError, ValueError, AttributeError:
            raise InputError(
                "like= (--like) needs a result that records its choices, which one of format 1 or of the "
                "constrained model does not: unmix that scene again with the default model"
            ) from None
        if result["band"].values.tolist() != list(choices.bands):
            raise InputError("like= (--like) needs a result with all its bands, as unmix gave it")
        bands = band_coord(result, "wavelength"), band_coord(result, "fwhm")
        names = list(map(str, result["endmember"].values))
        return cls(choices, options, names, like.shared("spectra"), *bands)

    def on(self, scene: xr.DataArray) -> Template:
        """Moved to the like bands of a named sensor, so that Landsat 4 to 9 are one series."""
        centres, widths = band_coord(scene, "wavelength"), band_coord(scene, "fwhm")
        if self.wavelength is None or self.fwhm is None or centres is None or widths is None:
            return self
        place = like_bands(self.wavelength, self.fwhm, centres, widths)
        alike = place >= 0
        place = place[alike]
        if "sensor" not in scene.attrs or alike.mean() <= 0.5 or np.any(np.diff(place) < 0):
            return self
        if alike.all() and tuple(place) == self.choices.bands and np.all(centres[place] == self.wavelength):
            return self
        choices = self.choices.within(np.array(self.choices.bands)[alike])
        choices = replace(choices, bands=tuple(place.tolist()), unfit_bands=())
        moved = replace(self, choices=choices, spectra=self.spectra[:, alike], same_spectrum=_LIKE_SPECTRUM)
        return replace(moved, wavelength=centres[place], fwhm=widths[place])

    def settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options that the choices were made for. Any other that is `given` is refused."""
        if given.get("model"):
            raise InputError("like= reuses the default model's choices: leave out model=")
        if given.get("noise_sigma") is not None:
            raise InputError("like= reuses the earlier noise levels: leave out noise_sigma")
        before = {name: self.options.get(name, getattr(Options, name)) for name in _INHERITED}
        for name, value in (before | {"stripes": self.choices.stripes}).items():
            if given.get(name, value) not in (value, "auto"):
                raise InputError(
                    f"the result in like= was made with {name}={value!r}: leave out one of the two"
                )
        return before

    def check(self, scene: xr.DataArray, library: xr.DataArray) -> None:
        """Refuse another library or sensor, before any pixel is read."""
        if list(map(str, library["endmember"].values)) != self.names:
            raise self._refusal("its library has other spectra, or has them in another order")
        bands = list(self.choices.bands)
        if max(bands) >= scene.sizes["band"]:
            raise self._refusal(f"it has more bands than this scene's {scene.sizes['band']}")
        if self.wavelength is not None and "wavelength" in scene.coords and len(bands) > 1:
            drift = float(np.abs(scene["wavelength"].values[bands] - self.wavelength).max())
            if drift > _DRIFT * np.median(np.abs(np.diff(self.wavelength))):
                raise self._refusal(f"its bands lie up to {drift:.3g} nm from this scene's")

    def scaled(self, match: Match) -> Match:
        """The match with the earlier factor on the library, which darkness or cloud cannot then change."""
        factor = self.choices.library_scale / match.library_scale
        if not 1 / _OTHER_UNITS < factor < _OTHER_UNITS:
            raise self._refusal(
                f"its values are about {factor:g} times as large (see --scene-scale and --library-scale)"
            )
        shared = np.isin(self.choices.bands, match.bands)
        if shared.mean() < 0.5:
            raise self._refusal(f"only {shared.sum()} of its {len(shared)} bands can be used here")
        now, then = factor * match.on(self.choices.bands).spectra, self.spectra[:, shared]
        if np.any(np.linalg.norm(now - then, axis=1) > self.same_spectrum * np.linalg.norm(then, axis=1)):
            raise self._refusal("its spectra differ from this library's on these bands")
        return replace(match, spectra=factor * match.spectra, library_scale=self.choices.library_scale)

    def _refusal(self, reason: str) -> InputError:
        if self.date:
            message = (
                f"The series does not go with the scene of {self.date}, as {reason}: leave that date out, or "
                "open it apart and add it with --resume"
            )
        else:
            message = (
                f"The result in like= (--like) does not go with this run, as {reason}: "
                "use a result from the same sensor, units and library, or leave it out"
            )
        return InputError(message, code="unlike", reason=reason, advised=bool(self.date))


def doubts_about(like: Result) -> Notes:
    """Of the result in `like=`. A series' choices came from its clear dates, so its best one counts."""
    notes, pixels, flagged = Notes(), like.figure("pixels"), like.figure("flagged_pixels")
    if Template.of(like).choices.outdated:
        notes.doubt("model_changed", MODEL_CHANGED)
    best = np.argmax(pixels - flagged)
    if 2 * flagged[best] > pixels[best]:
        state = f"{flagged[best] / pixels[best]:.0%} of its pixels are flagged"
    elif "pixels" in like.figures[best] and pixels[best] < _FEW_CLEAR * like.size:
        state = f"only {pixels[best] / like.size:.1%} of its pixels have data"
    else:
        return notes
    notes.doubt(
        "cloudy_template",
        f"The result in like= (--like) may have been mostly cloud: {state}. Choices made on it may not suit "
        "clear ground, so follow a clear scene, or unmix the dates together as a series.",
    )
    return notes
