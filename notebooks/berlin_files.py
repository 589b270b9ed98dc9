"""The tutorial's files: the real ones where they are at hand, or else made-up ones of the same names."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from rasterio.transform import Affine

from scene_unmix.evaluate.synthetic import make_library, make_scene

SCENE, LIBRARY, MAP = "EnMAP_BerlinUrbanGradient", "library_berlin", "landcover_polygon_1m.tif"
FILES = [f"{SCENE}.bsq", f"{SCENE}.hdr", f"{LIBRARY}.sli", f"{LIBRARY}.hdr", f"{LIBRARY}.csv"]
WEST, NORTH, PIXEL = 383472.37, 5818302.35, 30
# The land-cover map's classes in the order of its codes, each with its broad class.
CLASSES = {
    "roof": "impervious",
    "pavement": "impervious",
    "low vegetation": "vegetation",
    "tree": "vegetation",
    "soil": "soil",
    "water": "water",
}


def gather(folder: Path, downloads: Path = Path("berlin")) -> str:
    """Put the files into `folder`, and say which they are."""
    if downloads.is_dir():
        for name in *FILES, MAP:
            shutil.copyfile(downloads / name, folder / name)
        return f"The real files, from {downloads}."
    if data := os.environ.get("SCENE_UNMIX_DATA"):
        copy_public_data(Path(data), folder)
        return "The real scene and library, with a map redrawn from the real one's fractions."
    make_stand_in(folder)
    return "A made-up stand-in, so the pictures and figures below are not Berlin's."


def copy_public_data(data: Path, folder: Path) -> None:
    """The benchmarks' data hold the map only as each pixel's fractions."""
    for name in FILES:
        place = "benchmarks/berlin" if name.startswith(SCENE) else "libraries/envi_sli"
        shutil.copyfile(data / place / name, folder / name)
    write_map(np.load(data / "benchmarks/berlin/reference.npz")["part_fractions"], folder / MAP)


def make_stand_in(folder: Path, side: int = 32, bands: int = 60, each: int = 4) -> None:
    """The ground is made of one more spectrum of each class, which the library lacks."""
    made_up = make_library(6 * (2 * each + 2), bands)
    family = {name: made_up.values[made_up["class"] == name] for name in np.unique(made_up["class"])}
    kinds = [family["plastic"], family["mineral"] / 2, family["vegetation"], family["vegetation"][::-1] * 0.7]
    kinds += [family["soil"], family["snow"] / 10]
    made = make_scene((side, side), case=0, library=[kind[each] for kind in kinds], materials=5, smoothness=3)
    cube = made.scene.values + np.random.default_rng(0).normal(0, 0.003, made.scene.shape)
    spectra = np.vstack([kind[:each] for kind in kinds])
    names = [f"{name} {i + 1}" for name in CLASSES for i in range(each)]
    common = {"byte order": 0, "interleave": "bsq", "data type": 2, "wavelength units": "Nanometers"}
    common["wavelength"] = _listed(made_up["wavelength"].values.round(1))
    place = _listed(["UTM", 1, 1, WEST, NORTH, PIXEL, PIXEL, 33, "North", "WGS-84"])
    _write_envi(folder / f"{SCENE}.bsq", cube.transpose(2, 0, 1), common | {"map info": place})
    header = common | {"file type": "ENVI Spectral Library", "spectra names": _listed(names)}
    _write_envi(folder / f"{LIBRARY}.sli", spectra[None], header)
    levels = {"level_1": np.repeat(list(CLASSES.values()), each), "level_3": np.repeat(list(CLASSES), each)}
    pd.DataFrame({"spectra names": names, **levels}).to_csv(folder / f"{LIBRARY}.csv", index=False)
    write_map(made.abundance.transpose("y", "x", ...).values, folder / MAP)


def write_map(fractions: np.ndarray, file: Path) -> None:
    """A map of 1 m cells with these fractions (y, x, class) in each pixel, and 0 where they are NaN."""
    ends = np.nan_to_num(fractions).cumsum(-1)[..., None] * PIXEL**2
    codes = (1 + (np.arange(PIXEL**2) + 0.5 > ends).sum(2)) * np.isfinite(fractions).all(-1, keepdims=True)
    codes = np.hstack(np.hstack(codes.reshape(*codes.shape[:2], PIXEL, PIXEL))).astype(np.uint8)
    grid = {"crs": "EPSG:32633", "transform": Affine(1, 0, WEST, 0, -1, NORTH)}
    with rasterio.open(file, "w", "GTiff", *codes.shape[::-1], 1, dtype="uint8", **grid) as target:
        target.write(codes, 1)


def _listed(values: object) -> str:
    return "{" + ", ".join(map(str, values)) + "}"


def _write_envi(file: Path, reflectance: np.ndarray, header: dict[str, object]) -> None:
    (reflectance * 10000).round().astype("<i2").tofile(file)
    header = dict(zip(("bands", "lines", "samples"), reflectance.shape, strict=True)) | header
    file.with_suffix(".hdr").write_text("ENVI\n" + "".join(f"{k} = {v}\n" for k, v in header.items()))
