"""Which dates of a series show the ground."""

import numpy as np
import xarray as xr

MOSTLY = 0.5


def hazy(series: xr.Dataset) -> np.ndarray:
    """The dates that the run found whiter than the others."""
    return series["hazy"].values.astype(bool) if "hazy" in series else np.zeros(series.sizes["time"], bool)


def cloudy(series: xr.Dataset) -> np.ndarray:
    """The dates that are hazy or mostly flagged."""
    return hazy(series) | (series["flagged_pixels"] > MOSTLY * series["pixels"]).values


def clarity(series: xr.Dataset) -> np.ndarray:
    """An order of the dates: the cloudy ones after the others, and then by their clear share."""
    clear = series["clear_share"].values
    return clear + (clear > 0) * ~cloudy(series)


def comparable(series: xr.Dataset) -> np.ndarray:
    """The dates that are not cloudy, and show at least half as much ground as the best of those."""
    clear = series["clear_share"].values * ~cloudy(series)
    return (clear > 0) & (clear >= MOSTLY * clear.max())
