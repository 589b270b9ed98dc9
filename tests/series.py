"""A small series with a known truth: Sentinel-2's six usual bands, through one growing season."""

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.geo import grid
from scene_unmix.geo.crs import to_wkt

BANDS = ["B02", "B03", "B04", "B08", "B11", "B12"]
CENTRES = [492.4, 559.8, 664.6, 832.8, 1613.7, 2202.4]
CLASSES = ["green", "dry", "bare"]
SPECTRA = np.array(
    [
        [0.03, 0.08, 0.04, 0.48, 0.22, 0.10],
        [0.10, 0.15, 0.22, 0.36, 0.42, 0.22],
        [0.12, 0.16, 0.21, 0.24, 0.33, 0.34],
    ]
)
TRANSFORM = (399960.0, 20.0, 0.0, 5800020.0, 0.0, -20.0)


def make_series(dates=4, shape=(20, 24), sigma=0.0005, seed=0):
    """The stack (time, y, x, band), its library, and the cover (time, class, y, x)."""
    rng = np.random.default_rng(seed)
    down, across = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    green = np.sin(np.linspace(0.3, 2.5, dates))[:, None, None] * across
    cover = np.stack([green, (1 - green) * down, (1 - green) * (1 - down)], axis=1)
    values = np.einsum("tkyx,kb->tyxb", cover, SPECTRA) + rng.normal(0, sigma, (dates, *shape, len(BANDS)))
    coords = grid.map_coords(to_wkt(32633), TRANSFORM, shape)
    coords |= {"time": pd.date_range("2023-04-01", periods=dates, freq="16D"), "band": BANDS}
    stack = xr.DataArray(values.astype(np.float32), coords, ("time", "y", "x", "band"))
    labels = {"endmember": ["grass", "straw", "loam"], "class": ("endmember", CLASSES)}
    library = xr.DataArray(SPECTRA, labels | {"wavelength": ("band", CENTRES)}, ("endmember", "band"))
    return stack, library, cover
