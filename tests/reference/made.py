"""Small results and references whose answers are known."""

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import map_coords

CLASSES = ["tree", "grass", "soil"]
WEST, NORTH = 383_000.0, 5_818_000.0
UTM = (WEST, 30, 0, NORTH, 0, -30)


def result_of(cover, crs="EPSG:32633", transform=UTM, flags=None, classes=CLASSES):
    """A result with this cover (class, y, x)."""
    cover = np.asarray(cover, np.float32)
    flags = np.isnan(cover[0]) | (np.zeros(cover.shape[1:], np.uint8) if flags is None else flags)
    coords = map_coords(crs and to_wkt(crs), crs and transform, cover.shape[1:])
    meanings = {"flag_masks": [1, 2, 4], "flag_meanings": "no_data few_bands poor_fit"}
    return xr.Dataset(
        {
            "class_fraction": (("class", "y", "x"), cover),
            "abundance": (("endmember", "y", "x"), cover),
            "flags": (("y", "x"), flags.astype(np.uint8), meanings),
        },
        coords | {"class": classes, "endmember": classes},
        {"format_version": 2},
    )


def random_cover(shape=(20, 30), seed=0, weights=(1, 1, 1)):
    return np.random.default_rng(seed).dirichlet(weights, shape).transpose(2, 0, 1)


def plots_of(cover, count=12, seed=0, classes=CLASSES):
    """A table of random pixels with their cover."""
    rows, cols = np.divmod(
        np.random.default_rng(seed).choice(cover[0].size, count, replace=False), cover.shape[2]
    )
    return pd.DataFrame({"row": rows, "col": cols} | dict(zip(classes, cover[:, rows, cols], strict=True)))


def on_map(plots):
    """With x and y in place of row and col."""
    xy = {"x": WEST + 30 * (plots["col"] + 0.5), "y": NORTH - 30 * (plots["row"] + 0.5)}
    return plots.assign(**xy).drop(columns=["row", "col"])


def box(left, top, right, bottom):
    """On the map, from columns and rows."""
    import shapely

    return shapely.box(WEST + 30 * left, NORTH - 30 * bottom, WEST + 30 * right, NORTH - 30 * top)


def misleading_scene(shape=(24, 30), seed=0):
    """A scene, a library whose tree is partly grass, and the true cover."""
    rng = np.random.default_rng(0)
    spectra = 0.1 + 0.4 * rng.random((3, 4)) @ np.cos(np.outer(range(4), np.linspace(0, 3, 24))) ** 2 / 2
    cover = random_cover(shape, seed)
    cube = np.einsum("kyx,kb->yxb", cover, spectra) + np.random.default_rng(seed).normal(
        0, 2e-3, (*shape, 24)
    )
    scene = xr.DataArray(cube.astype(np.float32), map_coords(to_wkt(32633), UTM, shape), ("y", "x", "band"))
    coords = {"endmember": ["oak", "rye", "loam"], "class": ("endmember", CLASSES)}
    wrong = np.array([[1.3, -0.3, 0], [0, 1.2, -0.2], [0, 0, 1]]) @ spectra
    return scene, xr.DataArray(wrong, coords, ("endmember", "band")), cover
