"""The sample as every choice sees it: without the bands and pixels that the library cannot speak for."""

from functools import cached_property

import numpy as np

from scene_unmix.matching.match import Match
from scene_unmix.model.noise.evidence import find_stripes, ground_share, white_noise
from scene_unmix.model.sample.cleaning import thinned
from scene_unmix.model.sample.sampling import Sample
from scene_unmix.model.sample.vetting import Cleared, vet, without_long_gaps
from scene_unmix.model.whole_library.fitting import Library, Weights, usual_brightness
from scene_unmix.solver.gaps import filled, library_shapes

PIXELS = 1500  # by which the library is judged


class Study:
    """Cloud and water vapour must reach no estimate. Under noise only the groups' means can show them."""

    def __init__(self, sample: Sample, match: Match) -> None:
        windows, library = sample.on(match.bands), Library.of(match)
        pixels = _whole_pixels(sample.pixels, match.bands, library)
        white = np.array([white_noise(windows, axis) for axis in (1, 2)])
        brightness = usual_brightness(np.clip(pixels, *np.quantile(pixels, (0.05, 0.95))), library)
        self.is_list = min(windows.shape[1:3]) == 1  # whose neighbours need not be neighbours on the ground
        self.is_noisy = not self.is_list and ground_share(white.max(axis=0), brightness) < 1
        if self.is_noisy:
            fittable, trusted = (everything := Cleared.of(windows)).vetted(match, PIXELS)
            self.cleared = everything.only(trusted, fittable)
            self.pixels = self.cleared.groups.means[thinned(self.cleared.groups.labels, PIXELS)]
        else:
            fittable, trusted = vet(pixels, match)
            self.pixels = pixels[trusted][:, fittable]
        self.match, self.unfit_bands = match.on(match.bands[fittable]), match.bands[~fittable]
        self.windows, self.library = sample.on(self.match.bands), Library.of(self.match)
        self.brightness, self.left_out = usual_brightness(self.pixels, self.library), 1 - trusted.mean()
        self.most_noise = np.where(white.min(axis=0) > 0, white.min(axis=0), white.max(axis=0))[fittable]

    @cached_property
    def cleared(self) -> Cleared:
        """Most real scenes never need it."""
        everything = Cleared.of(self.windows)
        return everything.only(everything.vetted(self.match, PIXELS)[1])

    def stripes(self) -> str:
        found = find_stripes(self.windows)
        return find_stripes(self._without_spikes) if found == "none" and self.is_noisy else found

    def kept(self, stripes: str, given_sigma: np.ndarray | None) -> float:
        """The share of the rounds' residual that is ground."""
        if given_sigma is None:
            given_sigma = white_noise(self._without_spikes, 2 if stripes == "rows" else 1)
        return 1.0 if self.is_list else ground_share(given_sigma, self.brightness)

    @property
    def _without_spikes(self) -> np.ndarray:
        return self.cleared.laid_out(self.cleared.cleaned.pixels)


def _whole_pixels(pixels: np.ndarray, bands: np.ndarray, library: Library) -> np.ndarray:
    pixels = thinned(pixels, 4 * PIXELS)[:, bands].astype(np.float64)
    pixels = pixels[np.isfinite(pixels).any(axis=1)]
    pixels, spectra = thinned(pixels[without_long_gaps(pixels)], PIXELS), library.spectra
    if np.isnan(pixels).any():
        return filled(pixels, library_shapes(spectra / (Weights.misfit * np.sqrt(np.mean(spectra**2)))))
    return pixels
