"""An earlier result whose choices a run is to reuse, so that neighbouring scenes and dates agree."""

import json
import warnings
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError, ResultWarning
from scene_unmix.matching.match import Match
from scene_unmix.matching.names import band_coord
from scene_unmix.matching.resampling import like_bands
from scene_unmix.model.choices import Choices
from scene_unmix.model.explanations import MODEL_CHANGED
from scene_unmix.model.options import Options

_INHERITED = "regularizer", "mixing", "incidence", "emergence", "screen"
_DRIFT = 0.5  # of the usual step between bands; a sensor's wavelengths move less between dates
_SAME_SPECTRUM = 0.05  # radians, which leaves room for that drift
_LIKE_SPECTRUM = 0.2  # the same, on another sensor's like bands, which may lie 70 nm off
_OTHER_UNITS = 30.0  # a scene that is only darker is never that far off


@dataclass(frozen=True)
class Earlier:
    choices: Choices
    options: dict[str, object]
    names: list[str]
    spectra: np.ndarray
    wavelength: np.ndarray | None
    fwhm: np.ndarray | None = None
    same_spectrum: float = _SAME_SPECTRUM

    @classmethod
    def of(cls, result: xr.Dataset) -> "Earlier":
        try:
            choices, options = Choices.from_json(result.attrs["choices"]), json.loads(result.attrs["options"])
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError(
                "like= (--like) needs a result that records its choices, which one of format 1 or of the "
                "constrained model does not: unmix that scene again with the default model"
            ) from None
        if result["band"].values.tolist() != list(choices.bands):
            raise InputError("like= (--like) needs a result with all its bands, as unmix gave it")
        if choices.outdated:
            warnings.warn(MODEL_CHANGED, ResultWarning, stacklevel=4)
        bands = band_coord(result, "wavelength"), band_coord(result, "fwhm")
        spectra = result["spectra"].transpose("endmember", "band").values
        return cls(choices, options, list(map(str, result["endmember"].values)), spectra, *bands)

    def on(self, scene: xr.DataArray) -> "Earlier":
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
        bands = centres[place], widths[place]
        return Earlier(choices, self.options, self.names, self.spectra[:, alike], *bands, _LIKE_SPECTRUM)

    def inherit(self, given: Options) -> Options:
        """The options that the choices were made for. Another value would not go with them."""
        if given.model:
            raise InputError("like= reuses the default model's choices: leave out model=")
        if given.noise_sigma is not None:
            raise InputError("like= reuses the earlier noise levels: leave out noise_sigma")
        before = {name: self.options.get(name, getattr(Options, name)) for name in _INHERITED}
        for name, value in (before | {"stripes": self.choices.stripes}).items():
            if getattr(given, name) not in (value, getattr(Options, name)):
                raise InputError(
                    f"the result in like= was made with {name}={value!r}: leave out one of the two"
                )
        return replace(given, **before)  # type: ignore[arg-type]

    def check(self, scene: xr.DataArray, library: xr.DataArray) -> None:
        """Refuse another library or sensor, before any pixel is read."""
        if list(map(str, library["endmember"].values)) != self.names:
            raise _refusal("its library has other spectra, or has them in another order")
        bands = list(self.choices.bands)
        if max(bands) >= scene.sizes["band"]:
            raise _refusal(f"it has more bands than this scene's {scene.sizes['band']}")
        if self.wavelength is not None and "wavelength" in scene.coords and len(bands) > 1:
            drift = float(np.abs(scene["wavelength"].values[bands] - self.wavelength).max())
            if drift > _DRIFT * np.median(np.abs(np.diff(self.wavelength))):
                raise _refusal(f"its bands lie up to {drift:.3g} nm from this scene's")

    def scaled(self, match: Match) -> Match:
        """The match with the earlier factor on the library, which darkness or cloud cannot then change."""
        factor = self.choices.library_scale / match.library_scale
        if not 1 / _OTHER_UNITS < factor < _OTHER_UNITS:
            raise _refusal(
                f"its values are about {factor:g} times as large (see --scene-scale and --library-scale)"
            )
        shared = np.isin(self.choices.bands, match.bands)
        if shared.mean() < 0.5:
            raise _refusal(f"only {shared.sum()} of its {len(shared)} bands can be used here")
        now, then = factor * match.on(self.choices.bands).spectra, self.spectra[:, shared]
        if np.any(np.linalg.norm(now - then, axis=1) > self.same_spectrum * np.linalg.norm(then, axis=1)):
            raise _refusal("its spectra differ from this library's on these bands")
        return replace(match, spectra=factor * match.spectra, library_scale=self.choices.library_scale)


def _refusal(reason: str) -> InputError:
    return InputError(
        f"The result in like= (--like) does not go with this run, as {reason}: "
        "use a result from the same sensor, units and library, or leave it out"
    )
