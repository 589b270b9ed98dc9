"""Real scenes and libraries, found through SCENE_UNMIX_DATA; docs/accuracy.md lists the files."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import loadmat

import scene_unmix as su
from benchmarks.scenes import data_folder
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.matching.match import match_library

ROOFS = {"comp_shingle", "concrete_tile", "tile", "metal"}
PAVING = {"road", "asphalt", "parking_lot", "sidewalk"}
DRYLAND = [{"soil"}, {"canopy"}, {"bark", "litter", "npv", "wood"}]


def berlin_library(level: int = 1) -> xr.DataArray:
    file = data_folder() / "libraries/envi_sli/library_berlin.sli"
    return su.open_library(file, class_column=f"level_{level}", scale=1e4)


def berlin_part() -> xr.DataArray:
    return su.open_scene(
        data_folder() / "benchmarks/berlin/EnMAP_BerlinUrbanGradient.hdr", scale=1e4
    ).compute()


def earthlib(count: int | None = None, column: str = "LEVEL_2") -> xr.DataArray:
    """A random part of it, with the classes of `column`."""
    folder = data_folder() / "libraries/earthlib"
    library = su.open_library(folder / "spectra.sli")
    library = library.assign_coords(
        {"class": ("endmember", pd.read_csv(folder / "spectra.csv")[column].values)}
    )
    return library[np.sort(np.random.default_rng(0).permutation(len(library))[:count])]


class Ground(NamedTuple):
    """A scene, a library with classes, and the true cover (y, x, class), NaN where it is not known."""

    cube: np.ndarray
    library: xr.DataArray
    cover: np.ndarray

    @property
    def codes(self) -> np.ndarray:
        return pd.factorize(self.library["class"].values)[0]

    def seen_as(self, bands: list[tuple[float, float]]) -> Ground:
        """By a sensor whose bands take the mean between these wavelengths."""
        wavelength = self.library["wavelength"].values
        inside = np.array([(low <= wavelength) & (wavelength <= high) for low, high in bands]).T
        response = inside / inside.sum(axis=0)
        return Ground(
            self.cube @ response,
            labelled(self.library.values @ response, self.library["class"].values),
            self.cover,
        )


def labelled(spectra: np.ndarray, classes: np.ndarray) -> xr.DataArray:
    return xr.DataArray(spectra, dims=("endmember", "band"), coords={"class": ("endmember", classes)})


def berlin(level: int = 1, part: bool = False) -> Ground:
    """Every pixel that the land-cover map covers, or the part that comes as an image."""
    library, reference = berlin_library(level), np.load(data_folder() / "benchmarks/berlin/reference.npz")
    cube, fine = berlin_part().values, reference["part_fractions"]
    if not part:
        cube, fine = (
            np.full((*reference["shape"], like.shape[-1]), np.nan, np.float32) for like in (cube, fine)
        )
        at = reference["row"], reference["col"]
        cube[at], fine[at] = reference["spectra"] / 1e4, reference["fractions"]
    finest = berlin_library(3)["class"].values
    codes = pd.factorize(library["class"].values)[0]
    parents = [codes[finest == name][0] for name in reference["classes"]]
    return Ground(cube, library.drop_vars("fwhm", errors="ignore"), fine @ np.eye(codes.max() + 1)[parents])


def berlin_with_earthlib() -> Ground:
    """Spectra from elsewhere, 30 a class. Only the water is Berlin's."""
    ground, others = berlin(), earthlib(column="LEVEL_3")
    wavelength, rng = ground.library["wavelength"].values, np.random.default_rng(0)
    shared = np.abs(wavelength[:, None] - others["wavelength"].values).min(axis=1) < 8
    kinds = {"impervious": ROOFS | PAVING, "vegetation": {"canopy"}, "soil": {"soil"}}
    spectra, classes = [], []
    for name in pd.unique(ground.library["class"].values):
        if name in kinds:
            drawn = rng.choice(others.values[others["class"].isin(list(kinds[name]))], 30, replace=False)
            rows = [np.interp(wavelength, others["wavelength"], spectrum) for spectrum in drawn]
        else:
            rows = list(ground.library.values[ground.library["class"] == name])
        spectra, classes = spectra + rows, classes + [name] * len(rows)
    return Ground(
        ground.cube[..., shared], labelled(np.array(spectra)[:, shared], np.array(classes)), ground.cover
    )


def thinned(ground: Ground, each: int) -> Ground:
    """With at most `each` spectra of a class, or with each class's mean for 1."""
    codes, rng = ground.codes, np.random.default_rng(0)
    if each == 1:
        means = [ground.library.values[codes == code].mean(axis=0) for code in range(codes.max() + 1)]
        return ground._replace(library=labelled(np.array(means), pd.unique(ground.library["class"].values)))
    rows = [rng.permutation(np.flatnonzero(codes == code))[:each] for code in range(codes.max() + 1)]
    return ground._replace(library=ground.library[np.concatenate(rows)])


def matched(scene: xr.DataArray, library: xr.DataArray, cover: np.ndarray) -> Ground:
    """On common bands and in one unit, so that the peers can use it too."""
    match = match_library(scene, library, scene.values.reshape(-1, scene.shape[-1]))
    return Ground(
        scene.values[..., match.bands], labelled(match.spectra, np.array(match.classes or match.names)), cover
    )


def jasper(file: str) -> Ground:
    folder = data_folder() / "benchmarks/jasper"
    cover = loadmat(folder / "Jasper_GT.mat")["A"].reshape(4, 100, 100).T
    return matched(
        su.open_scene(folder / "jasperRidge2_R198.mat").compute(), su.open_library(folder / file), cover
    )


def extract(name: str, draw: int) -> Ground:
    """One of the grounds that are kept as arrays, with one of its three libraries."""
    arrays = np.load(data_folder() / f"ground/{name}-{draw}.npz")
    cover = xr.DataArray(arrays["truth"], {"class": arrays["names"]}, ("class", "y", "x"))
    cover = cover.sel({"class": pd.unique(arrays["classes"])}).transpose("y", "x", "class")
    return Ground(arrays["cube"], labelled(arrays["library"], arrays["classes"]), cover.values)


def minerals(seed: int, count: int = 400) -> Ground:
    """Pairs of USGS samples that the library lacks, though it has others of the same minerals."""
    rng, file = np.random.default_rng(seed), data_folder() / "libraries/usgs1995/USGS_1995_Library.mat"
    usgs = su.open_library(file, class_from="name")
    nm = usgs["wavelength"].values
    usgs = usgs[:, (nm > 420) & (nm < 2450) & ~((nm > 1340) & (nm < 1460)) & ~((nm > 1790) & (nm < 1980))]
    codes = pd.factorize(usgs["class"].values)[0]
    held = [rng.choice(np.flatnonzero(codes == code)) for code in np.flatnonzero(np.bincount(codes) > 2)]
    rest = usgs.drop_isel(endmember=held)
    rows, shares = rng.choice(held, (count, 2)), rng.dirichlet(np.ones(2), count)
    cube = np.einsum("np,npb->nb", shares, usgs.values[rows]) * rng.uniform(0.6, 1, (count, 1))
    named = usgs["class"].values[rows, None] == pd.unique(rest["class"].values)
    return Ground(
        rng.normal(cube, 0.003)[:, None],
        labelled(rest.values, rest["class"].values),
        np.einsum("np,npc->nc", shares, named)[:, None],
    )


def spain() -> np.ndarray:
    """A flood in Sentinel-2's ten land bands, at the top of the atmosphere."""
    import rasterio

    with rasterio.open(data_folder() / "sensors/sentinel2/Spain_7370579_S2Hand.tif") as image:
        return image.read([2, 3, 4, 5, 6, 7, 8, 9, 12, 13]).transpose(1, 2, 0) / np.float32(1e4)


def unseen(kinds: list[set[str]], seed: int, side: int = 96) -> Ground:
    """Made of earthlib spectra that the library, of 30 a class, lacks. They change every 8 pixels."""
    rng, everything = np.random.default_rng(seed), earthlib(column="LEVEL_3")
    cover = make_scene((side, side), 4, len(kinds), len(kinds), seed=seed, smoothness=2).abundance
    cover, cube, spectra = cover.transpose("y", "x", ...).values, 0.0, []
    for code, names in enumerate(kinds):
        pool = rng.permutation(everything.values[everything["class"].isin(list(names))])
        patches = rng.integers(30, len(pool), (side // 8, side // 8)).repeat(8, axis=0).repeat(8, axis=1)
        cube, spectra = cube + cover[..., [code]] * pool[patches], [*spectra, *pool[:30]]
    cube = cube * rng.uniform(0.7, 1.1, (side, side, 1)) + rng.normal(
        0, 0.004, (side, side, everything.shape[1])
    )
    return Ground(cube, labelled(np.array(spectra), np.repeat(list("abcdefgh")[: len(kinds)], 30)), cover)
