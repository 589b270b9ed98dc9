"""Hapke's model of a powder that scatters alike in all directions.

Grains of several minerals mix linearly in single-scattering albedo, and not in reflectance. The reflectance
factor, which compares the powder with a white panel in the same light, is

    w H(mu0) H(mu) / (4 (mu0 + mu)),   with H(x) = (1 + 2 x) / (1 + 2 x sqrt(1 - w)),

for the albedo w and the cosines mu0 and mu of the light's and the view's angles.
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Hapke:
    """Outside the albedos 0 to 1, where noise takes values, both directions go on in a straight line."""

    incidence: float  # degrees from the vertical
    emergence: float
    unit: float = 1.0  # the value of reflectance 1
    relative: bool = False  # to a powder of albedo 1, not to a panel, as in stores of formats 1 and 2

    @property
    def _cosines(self) -> tuple[float, float]:
        return math.cos(math.radians(self.incidence)), math.cos(math.radians(self.emergence))

    @property
    def _white(self) -> float:
        """The value of a powder that absorbs nothing."""
        light, view = self._cosines
        return self.unit * (1 if self.relative else (1 + 2 * light) * (1 + 2 * view) / (4 * (light + view)))

    def albedo(self, reflectance: np.ndarray) -> np.ndarray:
        (light, view), given = self._cosines, reflectance / self._white
        r = np.clip(given, 0, 1)
        linear, square = (light + view) * r, 1 + 4 * light * view * r
        root = np.sqrt(linear**2 + square * (1 - r))
        # 1 - gamma^2 in a form that does not cancel for dark powders.
        gamma = (root - linear) / square
        inside = r * (1 + 2 * light * gamma) * (1 + 2 * view * gamma)
        return inside + np.maximum(given - 1, 0) + np.minimum(given, 0) * (1 + 2 * light) * (1 + 2 * view)

    def reflectance(self, albedo: np.ndarray) -> np.ndarray:
        light, view = self._cosines
        gamma = np.sqrt(1 - np.clip(albedo, 0, 1))
        return self._white * albedo / ((1 + 2 * light * gamma) * (1 + 2 * view * gamma))

    def slope(self, albedo: np.ndarray) -> np.ndarray:
        """The reflectance that a small step of albedo is worth."""
        step = 1e-3
        return (self.reflectance(albedo) - self.reflectance(albedo - step)) / step
