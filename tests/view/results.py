"""Results put together from a synthetic scene's truth, so that drawing is tested without solving."""

import numpy as np
import xarray as xr

from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import map_coords
from scene_unmix.result.view import with_figures

DATED = "pixels", "flagged_pixels", "rmse", "outlier_share", "converged", "rounds", "scene_source"
UTM = (500_000.0, 30.0, 0.0, 4_200_000.0, 0.0, -30.0)


def make_result(shape=(24, 30), bands=20, transform=None, **options):
    """A result that is exactly right, and the scene that it is of."""
    made = make_scene(shape, bands, **options)
    coords = map_coords(to_wkt(32611), transform, shape) if transform else {}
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


MASKS = {"no_data": 1, "few_bands": 2, "poor_fit": 4, "too_bright": 8, "too_dark": 16}


def with_cover(result, **raised):
    """A format-1 result with what later ones add. Each keyword is a flag, with the index of its pixels."""
    total = result["abundance"].sum("endmember", skipna=False).transpose("y", "x")
    flags = total.isnull().astype("uint8")
    for name, where in raised.items():
        flags.values[where] |= MASKS[name]
    flags.attrs = {"flag_masks": list(MASKS.values()), "flag_meanings": " ".join(MASKS)}
    added = {
        "flags": flags,
        "shade": (1 - total).clip(0),
        "flag_pixels": ("flag", [int((flags & mask != 0).sum()) for mask in MASKS.values()]),
        "mean_fraction": (result["abundance"] / total).where(flags == 0).mean(("y", "x")),
    }
    if "class_abundance" in result:
        added["class_fraction"] = result["class_abundance"] / total
        added["class_cover"] = added["class_fraction"].where(flags == 0).mean(("y", "x"))
    attrs = {"pixels": int(total.count()), "flagged_pixels": int((flags > 1).sum()), "outlier_share": 0.042}
    return result.assign(added).assign_coords(flag=list(MASKS)).assign_attrs(attrs)


def with_confusion(result, table):
    names = result["class"].values
    return result.assign(class_confusion=(("class", "found_class"), table)).assign_coords(found_class=names)


def without_classes(result):
    return result.drop_dims("class").drop_vars("endmember_class")


def quarters(transform=UTM):
    """10 x 10 pixels at 80% light: a quarter vegetation and the rest soil. Two columns have no data."""
    maps = np.ones((2, 10, 10)) * [[[0.2]], [[0.6]]]
    result, _ = make_result((10, 10), abundance=maps, transform=transform, case=0)
    return without_data(result, xr.DataArray(np.arange(10) >= 8, dims="x"))


def classes_only(result):
    return result.drop_vars(["abundance", "class_abundance"])


def make_series():
    """Four dates of `quarters`, as classes only: 25%, 50% (mostly flagged), empty, and 60% vegetation."""
    dates = []
    for green, flagged in (0.25, 0), (0.5, 8), (np.nan, 0), (0.6, 0):
        maps = 0.8 * np.ones((2, 10, 10)) * [[[np.nan_to_num(green)]], [[1 - np.nan_to_num(green)]]]
        date = make_result((10, 10), abundance=maps, transform=UTM, case=0)[0].drop_dims("round")
        date = without_data(date, xr.DataArray((np.arange(10) >= 8) | np.isnan(green), dims="x"))
        date = classes_only(with_cover(date, too_bright=np.s_[:flagged, :8]))
        own = date.attrs | {"rmse": 0.01, "rounds": 0, "scene_source": f"{green}.tif"}
        clear = (own["pixels"] - own["flagged_pixels"]) / 100
        dates.append(date.assign({name: own[name] for name in DATED} | {"clear_share": clear}))
    dated = [name for name in dates[0] if name not in ("spectra", "noise_sigma")]
    series = xr.concat(dates, "time", data_vars=dated, coords="minimal", compat="override")
    times = np.array(["2021-03-01", "2021-06-01", "2021-07-01", "2021-09-01"], "M8[ns]")
    return with_figures(series.assign_coords(time=times), [{}] * len(times))
