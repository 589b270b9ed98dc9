"""How far the library is from explaining the scene."""

import numpy as np
import xarray as xr

from scene_unmix.io.results.cover import spectrum_shares

_FEW_FLAGGED = 0.05  # of the pixels; more would raise `rmse` markedly


def misfit(result: xr.Dataset) -> float | None:
    """What the library leaves unexplained beyond the sensor's noise, as a share of the signal."""
    spectra = np.nan_to_num(result["spectra"].transpose("endmember", "band").values)
    # Cloud raises the first, and the second knows nothing of shade.
    mixtures = np.stack([np.nan_to_num(result["mean_abundance"].values), spectrum_shares(result)]) @ spectra
    signal = np.sqrt(np.mean(np.square(mixtures), axis=1)).min()
    noise, level = result.attrs.get("sensor_noise"), residual_level(result)
    if noise is None or level is None or not signal > 0:
        return None
    return float(np.sqrt(max(level**2 - noise**2, 0)) / signal)


def residual_level(result: xr.Dataset) -> float | None:
    """A usual pixel's residual. Outliers and cloud raise the plain `rmse`."""
    attrs = result.attrs
    if "typical_residual" in attrs:
        return attrs["typical_residual"]
    if noise_holds_misfit(result):
        return min(
            float(np.sqrt(np.mean(np.nan_to_num(result["noise_sigma"].values) ** 2))),
            attrs.get("rmse", np.inf),
        )
    clean = not attrs.get("outlier_share") and attrs.get("flagged_pixels", 0) < _FEW_FLAGGED * attrs.get(
        "pixels", 0
    )
    return attrs.get("rmse") if clean else None


def noise_holds_misfit(result: xr.Dataset) -> bool:
    """Whether `noise_sigma` is the sensor's noise and the library's misfit together, as it once was."""
    return result.attrs.get("format_version", 1) < 3 and "typical_residual" not in result.attrs
