"""The reasons to doubt a pixel. The sample is cleared by the same rules as the result is flagged."""

from dataclasses import dataclass

import numpy as np

FEW_BANDS = 0.5  # of those in use
BRIGHT_TOTAL = 1.6  # sunlit slopes and bright roofs reach about 1.5
DARK_TOTAL = 0.25
_ORDINARY, _LARGE_CLASS = 2 / 3, 8  # the quantile of brightness that is ordinary in a class of so many
_LACKING = 0.5  # of a usual pixel's brightness. Water may be far darker than the library's and lack less.
_POOR = 4.5  # times the usual residual
# Of a usual pixel's brightness: a closer fit is never poor, and a worse one always is, beyond the noise.
_LEAST_MISFIT, _GROSS_MISFIT = 0.15, 0.35
_DARK_CLASS = 0.6  # of the library's median brightness; water has up to 0.5, and dry plants 0.8 or more
_ALIEN = 0.4  # a dark pixel's misfit, over its own brightness: land reaches 0.36, and water seldom less


@dataclass(frozen=True)
class Usual:
    """What the scene's trusted pixels are like, each as a root mean square over the bands."""

    level: float
    residual: float  # without spikes
    noise: float = 0.0
    finds_water: bool = True  # False for a model that release 0.3.0 had, so that old and new flags agree

    @property
    def poor_residual(self) -> float:
        gross = np.hypot(_GROSS_MISFIT * self.level, _POOR * self.noise)
        return float(np.clip(_POOR * self.residual, _LEAST_MISFIT * self.level, gross))

    def is_too_bright(self, total: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """The fit holds totals near 1, and leaves half of a cloud's further light as misfit."""
        left = np.clip(misfit, self.residual, max(self.residual, self.poor_residual)) - self.residual
        return total * (1 + 2 * left / self.level) > BRIGHT_TOTAL

    def weights(self, spectra: np.ndarray, codes: np.ndarray, mismatch: float) -> np.ndarray:
        """(4, spectrum): 1, the `excess_brightness`, the level, and whether the class is other than dark."""
        levels = np.sqrt(np.mean(spectra**2, axis=1))
        is_land = np.bincount(codes, levels) > _DARK_CLASS * np.median(levels) * np.bincount(codes)
        bright = excess_brightness(levels, codes) ** mismatch
        return np.array([np.ones(len(levels)), bright, levels, is_land[codes] & self.finds_water], np.float32)

    def doubts(self, band_share: np.ndarray, misfit: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        """The pixels that earn each flag. `totals` (4, pixel) are their abundances summed with `weights`."""
        total, bright, light, land = totals
        faint = total < DARK_TOTAL
        dark = (total <= 0) | faint & ((1 - total) * light > _LACKING * self.level * total)
        # Water that the library lacks goes to a class's darkest spectra, such as bark, and is unlike them.
        alien = misfit > np.hypot(_ALIEN * np.hypot(light, misfit), _POOR * self.noise)
        dark |= (2 * land > total) & (faint | alien & (total < 1))
        return {
            "few_bands": band_share < FEW_BANDS,
            "poor_fit": misfit > self.poor_residual,
            "too_bright": self.is_too_bright(bright, misfit),
            "too_dark": dark,
        }


def excess_brightness(levels: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """How many times brighter each spectrum is than its class ordinarily is, and at least 1.

    Its abundance counts so many times towards a total that is too bright, or a white roof would hide cloud.
    """
    ordinary = levels.copy()
    for code in np.flatnonzero(np.bincount(codes) >= _LARGE_CLASS):
        ordinary[codes == code] = np.quantile(levels[codes == code], _ORDINARY)
    return np.maximum(levels / ordinary, 1)
