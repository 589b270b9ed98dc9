"""Step 3: the library as it is fitted, and the few weights that make the fit and its cover.

The fit's constants were chosen on the grounds of docs/accuracy.md. None is critical: halving or doubling one
moves the mean error by about a hundredth of itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from scene_unmix.matching.match import Match
from scene_unmix.model.sample import thinned
from scene_unmix.solver.devices import get_engine
from scene_unmix.solver.library_fit import LibraryFit

MOST_SPECTRA = 4096  # in a fit with the whole library; the study of the sample then takes 134 MB
_SHADE_LEVEL = 0.1  # of the brightest spectrum's
_SHADE_RANGE = 0.05  # of its own level; asphalt and water vary by several times that

_VARIATION = 8.0  # the weight of the classes' own variation in the expected misfit
_HIDDEN_BY_EACH, _MOST_HIDING = 0.6, 80  # see `Library.hidden`
_AMPLE = 30  # spectra of a class; more hardly spread its abundance further
_DARK_COST = 1.0  # the ridge grows with this power of darkness, or water would stand in for shade
_COMPONENTS = 10, 46  # beyond one for each class, and in all; more change the cover by under 0.1 points
_PLAIN = 0.25, 0.5  # the share of a pixel's light from which a class begins to be no shadow, and is none
FOLDS = 3  # of the cross-validation


@dataclass(frozen=True, kw_only=True)
class Weights:
    """Of the fit, as plain JSON data. The defaults serve until a scene's own are known."""

    brightness: float  # the norm of a usual pixel
    misfit: float = 0.02  # the usual norm of a residual, over its pixel's
    residuals: tuple[tuple[float, ...], ...] = ()  # (component, band): a root of their second moment
    ridge: float = 1.0
    near: float = 0.4
    sharpness: float = 1.0
    sum_weight: float = 1.2  # too weak to fill a shadow, but a help where bands are few
    error_weights: tuple[float, ...] = ()  # see `CoverErrors`
    # A factor on each of `class_names` in the cover, or () for none. A result of release 0.3.0 has None.
    gains: tuple[float, ...] | None = ()
    shadow: tuple[float, ...] = ()  # for each of them too; see `Shares`


@dataclass(frozen=True)
class Shares:
    """Turns abundances into cover."""

    codes: np.ndarray  # (spectrum): its class
    classes: int
    worth: np.ndarray  # (spectrum): of a unit of its abundance
    sharpness: float = 1.0
    shadow: np.ndarray | None = None  # (class): the share of its sum that is taken for shadow
    light: Shares | None = None  # in which a spectrum is worth its brightness

    @cached_property
    def _members(self) -> sparse.csr_array:
        places = self.codes, np.arange(len(self.codes))
        return sparse.csr_array((self.worth.astype(np.float32), places), (self.classes, len(self.codes)))

    def sums(self, abundance: np.ndarray) -> np.ndarray:
        """(class, pixel), of `abundance` (spectrum, pixel)."""
        return self._members @ abundance

    def faintness(self, abundance: np.ndarray) -> np.ndarray:
        """(class, pixel): 1 where shadow could give as much of the light, and 0 where the class is plain."""
        assert self.light is not None
        return np.clip((_PLAIN[1] - sharpened(self.light.sums(abundance))) / (_PLAIN[1] - _PLAIN[0]), 0, 1)

    def cover(self, abundance: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """(class, pixel), of `abundance` and its `sums`."""
        if self.shadow is not None:
            sums = (sums * (1 - self.shadow[:, None] * self.faintness(abundance))).astype(sums.dtype)
        return sharpened(sums, self.sharpness)


@dataclass(frozen=True)
class Library:
    """The spectra of a match that take part in a fit, with their classes."""

    rows: np.ndarray  # of the match, ascending
    spectra: np.ndarray
    codes: np.ndarray  # each one's class, from 0 without gaps; without classes, each has its own
    in_use: np.ndarray | None  # which of `class_names` have a spectrum here; None without classes

    @classmethod
    def of(cls, match: Match, also: tuple[int, ...] = ()) -> Library:
        return cls.on(match, np.union1d(whole_library(match), also).astype(int))

    @classmethod
    def on(cls, match: Match, rows: np.ndarray) -> Library:
        numbers, codes = np.unique(class_codes(match)[rows], return_inverse=True)
        in_use = np.isin(np.arange(len(class_names(match))), numbers) if match.classes else None
        return cls(rows, match.spectra[rows], codes, in_use)

    @property
    def has_classes(self) -> bool:
        return self.in_use is not None

    @property
    def classes(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def hidden(self) -> float:
        """The misfit's variance over the residuals'. Each spectrum takes up some of it, and hides it."""
        return _HIDDEN_BY_EACH * min(len(self.rows), _MOST_HIDING)

    def shares(self, weights: Weights | None = None, mismatch: float = 1.0) -> Shares:
        """An exact library's abundances are its cover as they are, and so are those of unclassed spectra."""
        worth, norms = np.ones(len(self.rows)), np.linalg.norm(self.spectra, axis=1)
        shares = Shares(self.codes, self.classes, worth, light=Shares(self.codes, self.classes, norms))
        if weights is None or self.in_use is None:
            return shares
        if weights.gains is None:  # In release 0.3.0 a dark spectrum counted for less, to its class's loss.
            worth = (norms / norms.max()) ** (0.6 * min(3 * len(norms) / self.spectra.shape[1], 1))
        elif weights.gains:
            worth = np.compress(self.in_use, weights.gains)[self.codes]
        if mismatch and any(weights.shadow):
            shares = replace(shares, shadow=mismatch * np.compress(self.in_use, weights.shadow))
        return replace(shares, worth=worth**mismatch, sharpness=weights.sharpness**mismatch)

    def by_class(self, values: np.ndarray, unused: float) -> tuple[float, ...]:
        """A value for each of `class_names`, from one for each class in use."""
        assert self.in_use is not None
        return tuple(np.where(self.in_use, values[np.cumsum(self.in_use) - 1], unused).tolist())

    def fit(self, weights: Weights, components: np.ndarray | None = None) -> LibraryFit:
        # A class's abundance is spread over its spectra, which would otherwise make a large class cheap.
        ridge = weights.ridge * np.sqrt(np.minimum(np.bincount(self.codes) / _AMPLE, 1))[self.codes]
        ridge *= np.maximum(weights.brightness / np.linalg.norm(self.spectra, axis=1), 1) ** _DARK_COST
        basis = self.components(weights) if components is None else components
        return LibraryFit(self.spectra, basis, ridge, weights.near, weights.sum_weight, weights.brightness)

    def solve(self, weights: Weights, pixels: np.ndarray, components: np.ndarray | None = None) -> np.ndarray:
        """Abundances (spectrum, pixel). Always on the CPU, so that no choice depends on the device."""
        return self.fit(weights, components).solve(get_engine("cpu"), pixels)

    def components(self, weights: Weights) -> np.ndarray:
        """The directions in which the spectra are largest against the expected misfit."""
        bands = self.spectra.shape[1]
        shapes = self.spectra / np.linalg.norm(self.spectra, axis=1, keepdims=True)
        means = Shares(self.codes, self.classes, 1 / np.bincount(self.codes)[self.codes]).sums(shapes)
        deviations, residuals = shapes - means[self.codes], np.reshape(weights.residuals, (-1, bands))
        variation = _VARIATION * deviations.T @ deviations / len(shapes)
        expected = variation + self.hidden * residuals.T @ residuals
        whitening = np.linalg.inv(np.linalg.cholesky(expected + weights.misfit**2 * np.eye(bands))).T
        count = min(_COMPONENTS[0] + self.classes, _COMPONENTS[1])
        sizes, directions = leading(self.spectra @ whitening, count)
        return whitening @ directions[sizes > 1e-6 * sizes[0]].T


def shade_rows(match: Match) -> np.ndarray:
    """The spectra that are zero, or flat and dark. They stand for missing light, which no fit can find."""
    level, spread = match.spectra.mean(axis=1), np.ptp(match.spectra, axis=1)
    flat = (spread <= _SHADE_RANGE * level) & (match.spectra.shape[1] > 2)
    dark = level < _SHADE_LEVEL * level.max()
    return np.flatnonzero(match.usable & (flat | ~match.spectra.any(axis=1)) & dark)


def materials(match: Match) -> np.ndarray:
    """The spectra that can be solved for."""
    return np.setdiff1d(np.flatnonzero(match.spectra.any(axis=1)), shade_rows(match))


def candidates(match: Match) -> np.ndarray:
    """The materials that are no multiple of an earlier one."""
    rows = materials(match)
    unit = match.spectra[rows] / np.linalg.norm(match.spectra[rows], axis=1, keepdims=True)
    # Copies are neighbours when sorted by any fixed projection.
    order = np.argsort(unit @ np.random.default_rng(0).normal(size=unit.shape[1]), kind="stable")
    starts = np.flatnonzero(np.r_[True, np.linalg.norm(np.diff(unit[order], axis=0), axis=1) > 1e-6])
    return np.sort(rows[np.minimum.reduceat(order, starts)])


def whole_library(match: Match) -> np.ndarray:
    """The candidates. Beyond `MOST_SPECTRA`, the largest classes are thinned to one size."""
    rows = candidates(match)
    if len(rows) <= MOST_SPECTRA:
        return rows
    codes = class_codes(match)[rows]
    sizes = np.bincount(codes)
    kept_by_size = np.cumsum((sizes[:, None] >= np.arange(1, sizes.max() + 1)).sum(axis=0))
    most = np.count_nonzero(kept_by_size <= MOST_SPECTRA)
    if not most:
        return thinned(rows, MOST_SPECTRA)
    return np.sort(np.concatenate([thinned(rows[codes == code], int(most)) for code in np.unique(codes)]))


def class_names(match: Match) -> list[str]:
    return list(dict.fromkeys(match.classes or ()))


def class_codes(match: Match) -> np.ndarray:
    """Each spectrum's position in `class_names`. Without classes, each spectrum is one of its own."""
    if not match.classes:
        return np.arange(len(match.names))
    places = {name: place for place, name in enumerate(class_names(match))}
    return np.array([places[name] for name in match.classes])


def sharpened(sums: np.ndarray, sharpness: float = 1.0) -> np.ndarray:
    """The shares of a power of `sums` (class, pixel); 0 where there is nothing to share."""
    shares = sums / np.maximum(sums.sum(axis=0), 1e-30)
    return shares if sharpness == 1 else sharpened(shares ** float(sharpness))


def leading(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest singular values and their right vectors, by way of the smaller Gram matrix."""
    wide = len(rows) < rows.shape[1]
    squares, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    sizes, vectors = np.sqrt(np.maximum(squares[::-1][:count], 1e-300)), vectors.T[::-1][:count]
    return sizes, vectors @ rows / np.maximum(sizes, 1e-7 * sizes[0])[:, None] if wide else vectors


def usual_brightness(pixels: np.ndarray, library: Library) -> float:
    """Each pixel counts in proportion to its norm, so that a lake in the scene changes little."""
    norms = np.linalg.norm(pixels, axis=1)
    usual = norms @ norms / norms.sum() if norms.any() else np.linalg.norm(library.spectra, axis=1).mean()
    return float(usual)


def folds_of(library: Library) -> np.ndarray:
    """Each spectrum's fold, or -1 if its class has too few to spare one."""
    codes, order = library.codes, np.argsort(library.codes, kind="stable")
    folds = np.empty(len(codes), int)
    folds[order] = np.arange(len(codes)) % FOLDS
    return np.where(np.bincount(codes)[codes] >= FOLDS, folds, -1)


def held_out_sums(
    library: Library, tried: Sequence[Weights], pixels: np.ndarray, pixel_folds: np.ndarray
) -> np.ndarray:
    """The classes' sums (weights tried, class, pixel). The weights must expect the same misfit."""
    folds, worth = folds_of(library), library.shares(tried[0]).worth
    sums = np.zeros((len(tried), library.classes, len(pixels)), np.float32)
    for fold in np.unique(pixel_folds):
        kept, own = folds != fold, pixel_folds == fold  # Each class keeps a spectrum.
        rest = replace(
            library, rows=library.rows[kept], spectra=library.spectra[kept], codes=library.codes[kept]
        )
        components, shares = rest.components(tried[0]), Shares(rest.codes, rest.classes, worth[kept])
        for found, weights in zip(sums, tried, strict=True):
            found[:, own] = shares.sums(rest.solve(weights, pixels[own], components))
    return sums
