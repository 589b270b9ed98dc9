"""A learnt correction of one pixel's cover, and what a corrected result keeps of it as JSON."""

import json
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from scene_unmix.errors import InputError
from scene_unmix.reference.design import Design
from scene_unmix.result.view import Result

MOST_PLOTS = 300  # Each costs time in every pixel, and more gain little.
_BATCH = 2048  # pixels
_UNUSUAL = 1e-3  # about the noise in one band of a spectrum of unit length
# Errors are largest at half cover. At none or all, their variance is as that of this p (1 - p).
_PURE_VARIANCE = 0.1


@dataclass(frozen=True)
class PixelFeatures:
    """What pixels are compared by: their cover, the shape of their spectrum, and its brightness."""

    shape: np.ndarray  # (band): the mean spectrum of unit length
    axes: np.ndarray  # (component, band), orthonormal
    spread: np.ndarray  # (component): the standard deviation along each
    scale: np.ndarray  # for each class, each component and the brightness

    def of(self, cover: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's features, and how far its spectrum lies outside all that they can express."""
        usual = np.vstack([self.shape, self.spread[:, None] * self.axes])
        shapes, brightness = shape_and_brightness(spectra, usual)
        shapes -= self.shape
        along = shapes @ self.axes.T
        beyond = np.sqrt(np.maximum(np.einsum("pb,pb->p", shapes, shapes) - (along**2).sum(axis=1), 0))
        features = np.column_stack([cover, along, brightness]) * self.scale
        return features, beyond * self.scale[cover.shape[1]]


def shape_and_brightness(spectra: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spectra of unit length, and the logarithms of their lengths. Gaps are filled from the `usual` rows."""
    spectra = spectra.astype(float)
    if len(holed := np.flatnonzero(~np.isfinite(spectra.sum(axis=1)))):
        known = np.isfinite(spectra[holed])
        ridge = _UNUSUAL**2 * np.eye(len(usual))
        gram = np.tensordot(known, usual.T[:, None] * usual.T[..., None], 1) + ridge
        amounts = np.linalg.solve(gram, (np.where(known, spectra[holed], 0) @ usual.T)[..., None])[..., 0]
        spectra[holed] = np.where(known, spectra[holed], amounts @ usual)
    length = np.maximum(np.sqrt(np.einsum("pb,pb->p", spectra, spectra)), 1e-30)
    return spectra / length[:, None], np.log(length)


def onto_simplex(values: np.ndarray) -> np.ndarray:
    """The nearest fractions that are at least 0 and sum to 1."""
    sums = np.cumsum(-np.sort(-values, axis=-1), axis=-1)
    shift = ((sums - 1) / np.arange(1, values.shape[-1] + 1)).max(axis=-1, keepdims=True)
    return np.maximum(values - shift, 0)


def variance_shape(cover: np.ndarray) -> np.ndarray:
    return cover * (1 - cover) + _PURE_VARIANCE


@dataclass(frozen=True)
class Correction:
    features: PixelFeatures
    plots: np.ndarray  # (plot, feature)
    weights: np.ndarray  # (plot, class): what each plot adds to a pixel, times exp(-distance)
    share: float  # of the correction that is made, by how surely it gains
    reach: float  # from the nearest plot, up to which a pixel is corrected in full; at twice that, not at all
    # (class): the mean square error at held-out plots over their `variance_shape`, with the correction and
    # without. NaN for a class that the plots say too little of.
    variance: np.ndarray
    uncorrected_variance: np.ndarray

    def apply(self, cover: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corrected cover (pixel, class), and how like the plots each pixel is, from 0 to 1."""
        corrected, trust = cover.copy(), np.zeros(len(cover))
        covered = np.flatnonzero(cover.sum(axis=1) > 0)  # not those without data, or where nothing was found
        for start in range(0, len(covered), _BATCH):
            at = covered[start : start + _BATCH]
            features, beyond = self.features.of(cover[at], spectra[at])
            distance = cdist(features, self.plots)
            change = onto_simplex(cover[at] + np.exp(-distance) @ self.weights) - cover[at]
            near = np.clip(2 - np.hypot(distance.min(axis=1), beyond) / self.reach, 0, 1)
            trust[at] = near * np.isfinite(spectra[at]).mean(axis=1)
            corrected[at] += self.share * trust[at, None] * change
        return corrected, trust

    def errors(self, corrected: np.ndarray, trust: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Standard errors. Where the plots cannot tell, they are no smaller than the unmixing's `own`."""
        shape, trust = variance_shape(corrected), trust[:, None]
        untold = np.fmax(own**2, np.maximum(self.variance, self.uncorrected_variance) * shape)
        told = np.where(np.isnan(self.variance), own**2, self.variance * shape)
        return np.sqrt(trust * told + (1 - trust) * untold)


@dataclass(frozen=True)
class Record:
    """A correction with the plots that it was learnt from."""

    correction: Correction
    classes: list[str]
    bands: list[int]  # of the scene, which the correction reads
    wavelength: np.ndarray  # of those; this and the next are empty if the scene states none
    fwhm: np.ndarray
    reference: str  # the name and fingerprint of the reference as given
    notes: list[str]
    # Of each plot:
    coordinates: np.ndarray  # in the scene's coordinate system
    true: np.ndarray
    uncorrected: np.ndarray
    held_out: np.ndarray  # its cover when corrected without it and its neighbours
    drawn: np.ndarray | None = None  # its `Design`; release 0.3.0 kept none

    @property
    def design(self) -> Design:
        return Design.simple(len(self.true)) if self.drawn is None else Design(*self.drawn)

    def to_json(self) -> str:
        def plain(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return np.where(np.isfinite(value), value, np.array(None)).tolist()
            return {name: item for name, item in vars(value).items() if item is not None}

        return json.dumps(self, default=plain, separators=(",", ":"), allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> Record:
        def build(kind: Any, value: Any) -> Any:
            if is_dataclass(kind) and isinstance(kind, type):
                given = [field for field in fields(kind) if field.name in value]
                return kind(**{field.name: build(field.type, value[field.name]) for field in given})
            return np.array(value, float) if kind in (np.ndarray, np.ndarray | None) else value

        try:
            return build(cls, json.loads(text))
        except KeyError, TypeError, ValueError, AttributeError:
            raise InputError(
                "The result's correction cannot be read: upgrade scene-unmix, or unmix the scene again"
            ) from None


def record_of(result: Result) -> Record | None:
    return Record.from_json(result.attributes.correction) if result.attributes.correction else None
