"""What the sample says about the scene: which spectra are in it, and what noise."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.prepare.cleaning import Cleaned, clean
from scene_unmix.prepare.groups import Groups, group_pixels
from scene_unmix.prepare.nnls import nnls
from scene_unmix.prepare.noise import Noise, estimate_noise
from scene_unmix.prepare.screening import Choice, Search, distinct
from scene_unmix.prepare.stripe_detection import mixture_stripe_level

# What a spectrum must explain to join the working set, beyond chance:
_PIXEL_PRICE = 0.003  # noise variances for each pixel
_OUTLIER_PRICE = 0.04  # of the squared bias that impulses too small to be seen leave in a mean
_MISFIT_SHARE = 0.005  # and this share of all that the library leaves unexplained
# What a spectrum must explain of a pixel to be let back in:
_LEAST_GAIN = 3.0  # noise variances
_LEAST_ANGLE = 0.002  # and radians, which matters where there is hardly any noise
_FAINT = 0.05  # of a pixel's total; a spectrum that never reaches this must explain more:
_FAINT_PRICE = 0.3  # noise variances for each pixel


@dataclass(frozen=True)
class Study:
    members: np.ndarray  # rows of the library, ascending
    usual_sum: float  # of a pixel's abundances
    noise: Noise
    stripe_level: float  # in noise levels: of the stripes in general or their mixture-like part, if larger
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
        search = Search(spectra / sigma, groups.means / sigma, covariance)
        return _without_faint(search, search.select(start, price, _MISFIT_SHARE), groups.sizes)

    def assess(choice: Choice, sigma: np.ndarray) -> tuple[np.ndarray, Noise]:
        abundance, residual = _fit(
            windows, present, cleaned, groups, spectra[list(choice.members)], choice, sigma
        )
        return abundance, estimate_noise(
            residual, cleaned, np.count_nonzero(abundance) / present.sum(), stripes, given_sigma
        )

    # The noise can be measured only against a working set, and the set judged only against the noise.
    first = choose(cleaned.level, np.diag(1 / groups.sizes), ())
    abundance, noise = assess(first, cleaned.level)
    window, y, x = np.nonzero(present)
    lines = window * max(present.shape[1:]) + (y if noise.stripes == "rows" else x)
    price = (
        price * max(noise.white_share, 0.5) + _OUTLIER_PRICE * noise.outlier_share**2 * cleaned.pixels.size
    )
    choice = choose(noise.sigma, groups.covariance(lines, noise.stripe_level), first.members)
    if choice.members != first.members:
        abundance, noise = assess(choice, noise.sigma)

    members = rows[list(choice.members)]
    if not screen:
        members = np.flatnonzero(library.any(axis=1))
    misfit = np.average(np.sum(choice.residual**2, axis=1), weights=groups.sizes)
    misfit -= choice.residual.size / len(cleaned.pixels)
    # A scene of pure noise has no total, so the abundance that one noise level is worth stands in.
    least = 1 / float(np.linalg.norm(library[members] / noise.sigma, axis=1).max())
    usual_sum = max(float(np.average(choice.abundance.sum(axis=1), weights=groups.sizes)), least)
    brightest = np.maximum(np.abs(groups.means).max(axis=0), usual_sum * np.abs(spectra).max(axis=0))
    ceiling = 2 * float((brightest / noise.sigma).max()) + 5
    typical = np.average(np.sum((groups.means / noise.sigma) ** 2, axis=1), weights=groups.sizes)
    least_gain = max(2 * float(misfit), _LEAST_GAIN, _LEAST_ANGLE**2 * float(typical))
    stripe_level = noise.stripe_level
    if noise.stripes != "none":
        mixtures = abundance @ np.linalg.qr((spectra[list(choice.members)] / noise.sigma).T).R.T
        stripe_level = max(stripe_level, mixture_stripe_level(mixtures, present, noise.stripes))
    return Study(np.sort(members), usual_sum, noise, stripe_level, least_gain, ceiling)


def _without_faint(search: Search, choice: Choice, sizes: np.ndarray) -> Choice:
    """Drop spectra that only touch up the means. Pixel by pixel they would mostly fit noise."""
    while len(choice.members) > 1:
        peaks = choice.abundance.max(axis=0) / max(choice.abundance.sum(axis=1).mean(), 1e-300)
        trials = [search.without(choice, choice.members[k]) for k in np.flatnonzero(peaks < _FAINT)]
        best = min(trials, key=lambda trial: trial.cost, default=None)
        if best is None or best.cost - choice.cost > _FAINT_PRICE * sizes.sum():
            break
        choice = best
    return choice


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
