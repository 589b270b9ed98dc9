"""Accuracy of the built-in libraries on real ground, as Markdown tables.

python -m benchmarks.builtin [rangeland] [land] [others] [--seed 0]
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import scene_unmix as su
from benchmarks import real_scenes as real
from benchmarks.accuracy import table
from benchmarks.command import run_with_seed
from benchmarks.scenes import data_folder
from scene_unmix.readers.libraries.builtin import typical_rows

# Each set of field plots, with its sensor and bands
PLOTS = {
    "australia_foreign": ("landsat-7", "B1 B2 B3 B4 B5 B7"),
    "territory": ("sentinel-2", "B2 B3 B4 B5 B6 B7 B8 B8A B11 B12"),
}
DRAWS = 3
OLI = [(452, 512), (533, 590), (636, 673), (851, 879), (1566, 1651), (2107, 2294)]
OLI_NAMES = ["B2", "B3", "B4", "B5", "B6", "B7"]


def cover(scene: object, library: object, classes: list[str]) -> np.ndarray:
    result = su.unmix(scene, library, workers=0)
    return result["class_fraction"].sel({"class": classes}).transpose("class", "y", "x").values


def points(found: np.ndarray, truth: np.ndarray) -> list[float]:
    """The mean error of all classes, and then of each."""
    each = 100 * np.nanmean(np.abs(found - truth), axis=(1, 2))
    return [float(each.mean()), *each.tolist()]


def bias(found: np.ndarray, truth: np.ndarray) -> str:
    return ", ".join(f"{value:+.0f}" for value in 100 * np.nanmean(found - truth, axis=(1, 2)))


def scene_of(cube: np.ndarray, sensor: str, bands: str) -> xr.DataArray:
    return su.open_scene(xr.DataArray(cube, {"band": bands.split()}, ("y", "x", "band")), sensor=sensor)


def rangeland(seed: int) -> None:
    rows = []
    for name, (sensor, bands) in PLOTS.items():
        draws = [np.load(data_folder() / f"ground/{name}-{draw}.npz") for draw in range(DRAWS)]
        cube, truth, classes = draws[0]["cube"], draws[0]["truth"], draws[0]["names"].tolist()
        found = cover(scene_of(cube, sensor, bands), "builtin:rangeland", classes)
        drawn = [
            points(
                cover(draw["cube"], real.labelled(draw["library"], draw["classes"]), classes), draw["truth"]
            )
            for draw in draws
        ]
        theirs = [errors[0] for errors in drawn]
        rows.append(
            [name, truth.shape[1], *points(found, truth), bias(found, truth), np.mean(theirs), *theirs]
        )
    head = ["plots", "count", "builtin:rangeland", *classes, "their bias", "90 random spectra"]
    table("Mean error of the cover, in points", head + [f"draw {draw}" for draw in range(DRAWS)], rows)


def land(seed: int) -> None:
    """Berlin's map has one class for plants, so green and dry are added."""
    ground, rows = real.berlin(), []
    parts = {"impervious": ["built"], "vegetation": ["green", "dry"], "soil": ["bare"], "water": ["water"]}
    order = list(dict.fromkeys(ground.library["class"].values))
    truth = np.moveaxis(ground.cover, -1, 0)[[order.index(name) for name in parts]]
    scene = xr.DataArray(
        ground.cube, {"wavelength": ground.library["wavelength"].variable}, ("y", "x", "band")
    )
    landsat = xr.DataArray(ground.seen_as(OLI).cube, {"band": OLI_NAMES}, ("y", "x", "band"))
    for label, image in ("EnMAP", scene), ("Landsat 8", su.open_scene(landsat, sensor="landsat-8")):
        found = cover(image, "builtin:land", [name for names in parts.values() for name in names])
        found = np.add.reduceat(found, np.cumsum([0, *map(len, parts.values())])[:-1])
        own = points(cover(image, ground.library, list(parts)), truth)[0]
        rows.append([f"Berlin, {label}", *points(found, truth), bias(found, truth), own])
    table(
        "Mean error of the cover, in points",
        ["scene", "builtin:land", *parts, "their bias", "Berlin's own library"],
        rows,
    )


def others(seed: int) -> None:
    """Stricter classes from the same source. The crops have only their green cover measured."""
    folder, library = data_folder() / "libraries/earthlib", su.open_library("builtin:rangeland")
    about, spectra = pd.read_csv(folder / "spectra.csv"), su.open_library(folder / "spectra.sli").values
    sound = (spectra > 0).all(axis=1) & ~about["NAME"].str.contains("+", regex=False)
    closed = {0: about["NAME"].str.extract(r"LAI-([\d.]+)")[0].astype(float) >= 3}
    litter = {32: about["LEVEL_3"].isin(["litter", "npv"])}
    choices = {"as built in": {}, "green of LAI 3 or more": closed, "dry without bark or wood": litter}

    def row(label: str) -> Iterator[object]:
        values = library.values.copy()
        for start, pool in choices[label].items():
            values[start : start + 32] = spectra[pool & sound][typical_rows(spectra[pool & sound], 5)]
        yield label
        for name, sensor in (PLOTS | {"crops": PLOTS["territory"]}).items():
            ground = np.load(data_folder() / f"ground/{name}-0.npz")
            measured = np.isin(ground["names"], library["class"])
            found = cover(
                scene_of(ground["cube"], *sensor), library.copy(data=values), ground["names"][measured]
            )
            yield points(found, ground["truth"][measured])[0]

    table("Mean error of the cover, in points", ["library", *PLOTS, "crops"], map(row, choices))


if __name__ == "__main__":
    warnings.simplefilter("ignore", su.ResultWarning)
    run_with_seed(__doc__, rangeland, land, others)
