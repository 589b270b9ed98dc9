"""Regularizers of the reconstructed image.

Each is a norm of the spatial differences of K A, so it needs to state only the matrix K and
whether the norm groups a pixel's channels. The engines do the rest.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np


@dataclass(frozen=True)
class Regularizer:
    omega: float = 0.05
    grouped: ClassVar[bool] = False  # one 2-norm a pixel, rather than the 1-norm

    def matrix(self, spectra: np.ndarray, band_weight: np.ndarray) -> np.ndarray:
        """K as (channel, endmember), for spectra (endmember, band) whose bands count `band_weight`."""
        raise NotImplementedError


class NoRegularizer(Regularizer):
    def matrix(self, spectra: np.ndarray, band_weight: np.ndarray) -> np.ndarray:
        return np.zeros((0, len(spectra)))


class HTV(Regularizer):
    grouped = True

    def matrix(self, spectra: np.ndarray, band_weight: np.ndarray) -> np.ndarray:
        # With E = QR, the 2-norms of E a and R a agree, and R has a channel per spectrum, not per band.
        return np.linalg.qr((spectra * band_weight).T).R


class SSTV(Regularizer):
    def matrix(self, spectra: np.ndarray, band_weight: np.ndarray) -> np.ndarray:
        return (np.diff(spectra, axis=1) * np.minimum(band_weight[1:], band_weight[:-1])).T


class HSSTV(SSTV):
    def matrix(self, spectra: np.ndarray, band_weight: np.ndarray) -> np.ndarray:
        return np.vstack([super().matrix(spectra, band_weight), self.omega * (spectra * band_weight).T])


REGULARIZERS: dict[str, type[Regularizer]] = {"htv": HTV, "sstv": SSTV, "hsstv": HSSTV, "none": NoRegularizer}
