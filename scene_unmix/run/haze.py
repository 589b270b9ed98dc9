"""Cloud and haze that no mask knows of, told by comparing the dates of a series."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

_BLUE, _RED = (440, 520), (620, 690)  # nm
_HAZE = 0.2  # of a clear date's brightest band: about 0.05 in reflectance, which light and view do not add
_GROUND = 1.5  # Ground that dries or is bared gains at least this much more in red than in blue.


def colour(pixels: np.ndarray, scene: xr.DataArray) -> list[float]:
    """The median pixel's blue, red and brightest band; nothing for a scene that lacks one of them."""
    centres = scene["wavelength"].values if "wavelength" in scene.coords else np.zeros(pixels.shape[1])
    held = np.isfinite(pixels).any(axis=0)
    medians = np.nanmedian(pixels[:, held], axis=0)
    blue, red = (medians[(low <= centres[held]) & (centres[held] <= high)] for low, high in (_BLUE, _RED))
    return [float(blue.mean()), float(red.mean()), float(medians.max())] if len(blue) and len(red) else []


def hazy(colours: Sequence[Sequence[float]]) -> np.ndarray:
    """Which dates are whiter than a clear one, as under cloud, haze or snow.

    The clear one is a quarter of the way up in blue, since the very darkest may be shadow.
    """
    known = sorted(tuple(date) for date in colours if len(date))
    if not known:
        return np.zeros(len(colours), bool)
    clear = known[(len(known) - 1) // 4]
    blue, red, _ = np.subtract([date if len(date) else clear for date in colours], clear).T
    return (blue > _HAZE * clear[2]) & (red < _GROUND * blue)
