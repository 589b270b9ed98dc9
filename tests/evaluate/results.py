"""Results put together from a synthetic scene's truth, so that drawing is tested without solving."""

import numpy as np
import xarray as xr

from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.io.georef import map_coords, wgs84_wkt

UTM = (500_000.0, 30.0, 0.0, 4_200_000.0, 0.0, -30.0)


def make_result(shape=(24, 30), bands=20, transform=None, **options):
    """A result that is exactly right, and the scene that it is of."""
    made = make_scene(shape, bands, **options)
    coords = map_coords(wgs84_wkt(11), transform, shape) if transform else {}
    abundance = made.abundance.compute()
    residual = (made.scene - made.clean - made.stripe).compute()
    classes = made.library["class"].values
    rounds = np.arange(1.0, 13)
    result = xr.Dataset(
        {
            "abundance": abundance,
            "class_abundance": abundance.assign_coords({"class": ("endmember", classes)})
            .groupby("class")
            .sum(),
            "stripe": made.stripe,
            "residual_rmse": np.sqrt((residual**2).mean("band")),
            "outlier_fraction": (abs(residual) > 0.17).mean("band"),
            "noise_sigma": made.noise_sigma,
            "spectra": made.library.drop_vars("class"),
            "mean_abundance": abundance.mean(("y", "x")),
            "peak_abundance": abundance.max(("y", "x")),
            "history_distance": ("round", 0.5**rounds),
            "history_step": ("round", 0.1 / rounds),
            "history_residual": ("round", 0.05 + 0.1 / rounds),
        },
        coords={"band": np.arange(bands), "endmember_class": ("endmember", classes), **coords},
        attrs={
            "format_version": 1,
            "complete": True,
            "converged": True,
            "objective": 1.1,
            "tol": 1e-3,
            "regularizer": "htv",
            "sensor_noise": float(made.noise_sigma.mean()),
            "notes": ["Stripes run down the columns."],
        },
    )
    return result, made.scene.compute().assign_coords(coords)


def without_data(result, where):
    maps = ("abundance", "class_abundance", "residual_rmse", "outlier_fraction")
    return result.assign({name: result[name].where(~where) for name in maps})
