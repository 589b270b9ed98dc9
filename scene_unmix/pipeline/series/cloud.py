"""Cloud and haze that no mask knows of, told by comparing dates, and results that were mostly cloud."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from scene_unmix.errors import ResultWarning

_BLUE, _RED = (440, 520), (620, 690)  # nm
_HAZE = 0.2  # of a clear date's brightest band: about 0.05 in reflectance, which light and view do not add
_GROUND = 1.5  # Ground that dries or is bared gains at least this much more in red than in blue.
_FEW_CLEAR = 0.1  # of the grid; swaths and flight lines fill more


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


def warn_if_mostly_cloud(result: xr.Dataset) -> None:
    """For the result in `like=`. A series' choices came from its clear dates, so its best one counts."""
    facts = result if "pixels" in result else result.attrs
    if "flagged_pixels" not in facts:
        return
    pixels, flagged = (np.atleast_1d(facts[name]) for name in ("pixels", "flagged_pixels"))
    best, size = np.argmax(pixels - flagged), result.sizes["y"] * result.sizes["x"]
    if 2 * flagged[best] > pixels[best]:
        state = f"{flagged[best] / pixels[best]:.0%} of its pixels are flagged"
    elif pixels[best] < _FEW_CLEAR * size:
        state = f"only {pixels[best] / size:.1%} of its pixels have data"
    else:
        return
    warnings.warn(
        f"The result in like= (--like) may have been mostly cloud: {state}. Choices made on it may not suit "
        "clear ground, so follow a clear scene, or unmix the dates together as a series.",
        ResultWarning,
        stacklevel=4,
    )
