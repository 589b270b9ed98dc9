"""What the sample says about the scene: which spectra are in it, and what noise."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.prepare.cleaning import Cleaned, clean
from scene_unmix.prepare.groups import Groups, group_pixels
from scene_unmix.prepare.nnls import nnls
from scene_unmix.prepare.noise import Noise, estimate_noise
from scene_unmix.prepare.screening import Choice, Search, distinct

# What a spectrum must explain to join the working set, beyond chance:
_PIXEL_PRICE = 0.003  # noise variances for each pixel
_OUTLIER_PRICE = 0.05  # of the squared bias that impulses too small to be seen leave in a mean
_MISFIT_SHARE = 0.003  # and this share of all that the library leaves unexplained


@dataclass(frozen=True)
class Study:
    members: np.ndarray  # rows of the library, ascending
    usual_sum: float  # of a pixel's abundances
    noise: Noise
    least_gain: float  # what a further spectrum must explain of a pixel to stand out, in noise variances
    ceiling: float  # above nearly all weighted values of the signal


def study_sample(
    windows: np.ndarray, library: np.ndarray, stripes: str, screen: bool, given_sigma: np.ndarray | None
) -> Study:
    """`windows` is (window, y, x, band) and `library` (spectrum, band), on the same bands."""
    present = np.isfinite(windows).any(axis=-1)
    cleaned = clean(windows.reshape(present.size, -1) if present.all() else windows[present])
    groups = group_pixels(cleaned, present)
    rows = distinct(library)
    spectra = library[rows]
    price = len(groups.means) + 4 * np.log(len(rows)) + _PIXEL_PRICE * len(cleaned.pixels)

    def choose(sigma: np.ndarray, covariance: np.ndarray, start: tuple[int, ...]) -> Choice:
        return Search(spectra / sigma, groups.means / sigma, covariance).select(start, price, _MISFIT_SHARE)

    def assess(choice: Choice, sigma: np.ndarray) -> Noise:
        abundance, residual = _fit(
            windows, present, cleaned, groups, spectra[list(choice.members)], choice, sigma
        )
        return estimate_noise(
            residual, cleaned, np.count_nonzero(abundance) / present.sum(), stripes, given_sigma
        )

    # The noise can be measured only against a working set, and the set judged only against the noise.
    first = choose(cleaned.level, np.diag(1 / groups.sizes), ())
    noise = assess(first, cleaned.level)
    window, y, x = np.nonzero(present)
    lines = window * max(present.shape[1:]) + (y if noise.stripes == "rows" else x)
    price = price * noise.white_share + _OUTLIER_PRICE * noise.outlier_share**2 * cleaned.pixels.size
    choice = choose(noise.sigma, groups.covariance(lines, noise.stripe_level), first.members)
    if choice.members != first.members:
        noise = assess(choice, noise.sigma)

    members = rows[list(choice.members)]
    if not screen:
        members = np.flatnonzero(library.any(axis=1))
    misfit = np.average(np.sum(choice.residual**2, axis=1), weights=groups.sizes)
    misfit -= choice.residual.size / len(cleaned.pixels)
    ceiling = 3 * float(np.abs(groups.means / noise.sigma).max()) + 5
    # A scene of pure noise has no total, so the abundance that one noise level is worth stands in.
    least = 1 / float(np.linalg.norm(library[members] / noise.sigma, axis=1).max())
    usual_sum = max(float(np.average(choice.abundance.sum(axis=1), weights=groups.sizes)), least)
    return Study(np.sort(members), usual_sum, noise, max(2 * float(misfit), 3.0), ceiling)


def _fit(
    windows: np.ndarray,
    present: np.ndarray,
    cleaned: Cleaned,
    groups: Groups,
    spectra: np.ndarray,
    choice: Choice,
    sigma: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's abundances, and what they leave of the sample as it was read."""
    weighted = spectra / sigma
    # Correcting the group's fit, rather than starting afresh, keeps float32 rounding out of the result.
    start = choice.abundance[groups.labels]
    left = cleaned.pixels - start.astype(np.float32) @ spectra.astype(np.float32)
    gram = weighted @ weighted.T
    abundance = np.zeros((*present.shape, len(spectra)), np.float32)
    abundance[present] = nnls(gram, start @ gram + left @ (weighted / sigma).T.astype(np.float32), start)
    residual = abundance.reshape(-1, len(spectra)) @ -spectra.astype(np.float32)
    residual += windows.reshape(residual.shape)
    return abundance, residual.reshape(windows.shape)
