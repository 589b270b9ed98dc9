"""Accuracy where the library only resembles the ground, as Markdown tables.

python -m benchmarks.cover [peers] [halves] [shadows] [targets] [parts] [errors] [extent] [noisy_extent]
    [repeats] [--seed 0]
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr

import scene_unmix as su
from benchmarks import real_scenes as real
from benchmarks.accuracy import table
from benchmarks.command import run_with_seed
from benchmarks.peers import emit_cover, fcls_cover, forest_cover, kernel_cover, mesma_cover, nnls_cover
from benchmarks.real_scenes import Ground
from benchmarks.scenes import data_folder
from scene_unmix.evaluate.synthetic import add_noise

SCORED = 800  # pixels of a scene, at most
LANDSAT = [(452, 512), (533, 590), (636, 673), (851, 879), (1566, 1651), (2107, 2294)]
PEERS = {"NNLS": nnls_cover, "EMIT": emit_cover, "MESMA": mesma_cover}
ALL_PEERS = PEERS | {"FCLS": fcls_cover, "kernel ridge": kernel_cover, "forest": forest_cover}


def noisy(ground: Ground, seed: int) -> Ground:
    return ground._replace(cube=add_noise(ground.cube, 5, seed).scene.values)


# Rows that begin with the same word are one ground. The extracts come with three libraries, and all count.
EXTRACTS = {
    "Australia": "australia",
    "Australia, foreign library": "australia_foreign",
    "Territory": "territory",
    "Crops": "crops",
    "Boreal": "boreal",
    "Pines": "pines",
    "Flood": "flood",
    "Savanna": "savanna",
    "Lakes": "lakes",
    "Forest": "forest",
}
SCENES: dict[str, Callable[[int], Ground]] = {
    **{label: lambda seed, name=name: real.extract(name, seed % 3) for label, name in EXTRACTS.items()},
    "Berlin": lambda seed: real.berlin(),
    "Berlin, 6 classes": lambda seed: real.berlin(3),
    "Berlin, Landsat bands": lambda seed: real.berlin().seen_as(LANDSAT),
    "Berlin, class means": lambda seed: real.thinned(real.berlin(), 1),
    "Berlin, foreign library": lambda seed: real.berlin_with_earthlib(),
    "Synthetic, dryland": lambda seed: real.unseen(real.DRYLAND, seed),
    "Synthetic, city": lambda seed: real.unseen([*real.DRYLAND, real.ROOFS, real.PAVING], seed),
    "Minerals": real.minerals,
}
APART: dict[str, Callable[[int], Ground]] = {  # from the mean
    "Jasper, 4 spectra": lambda seed: real.jasper("Jasper_GT.mat"),
    "Jasper, 529 spectra": lambda seed: real.jasper("spectral_library_jasperRidge.mat"),
    "Berlin, noisy": lambda seed: noisy(real.berlin(part=True), seed),
    "Berlin, Landsat bands, noisy": lambda seed: noisy(real.berlin(part=True).seen_as(LANDSAT), seed),
    "Dryland, noisy": lambda seed: noisy(real.unseen(real.DRYLAND, seed), seed),
}


@cache
def scored(name: str, seed: int) -> tuple[Ground, tuple[np.ndarray, ...]]:
    ground = (SCENES | APART)[name](seed)
    known = np.argwhere(np.isfinite(ground.cover).all(-1) & np.isfinite(ground.cube).all(-1))
    return ground, tuple(np.random.default_rng(0).permutation(known)[:SCORED].T)


def ours(ground: Ground, **options: Any) -> xr.Dataset:
    return su.unmix(ground.cube, ground.library, workers=0, **options).transpose("y", "x", ...)


def draws(name: str, seed: int) -> range:
    return range(seed, seed + (3 if name in EXTRACTS else 1))


def errors_of(name: str, seed: int, peer: Callable[..., np.ndarray] | None = None) -> np.ndarray:
    """The mean error of a pixel's cover, and that of the classes' totals over those pixels."""

    def of(ground: Ground, at: tuple[np.ndarray, ...]) -> tuple[float, float]:
        given = ground.cube[at].astype(float), ground.library.values.astype(float), ground.codes
        found = peer(*given) if peer else ours(ground)["class_fraction"].values[at]
        return points(found, ground.cover[at]), points(found.mean(axis=0), ground.cover[at].mean(axis=0))

    return np.mean([of(*scored(name, draw)) for draw in draws(name, seed)], axis=0)


def points(found: np.ndarray, truth: np.ndarray) -> float:
    return 100 * float(np.abs(found - truth).mean())


def peers(seed: int) -> None:
    @cache
    def measured(name: str) -> dict[str, np.ndarray]:
        # MESMA tries every pair, and 500 spectra make 100,000.
        small = len(scored(name, seed)[0].library) < 200
        able = {label: peer for label, peer in ALL_PEERS.items() if label != "MESMA" or small}
        return {label: errors_of(name, seed, peer) for label, peer in ({"scene-unmix": None} | able).items()}

    def ratio(name: str, kind: int) -> float:
        own, *theirs = (both[kind] for both in measured(name).values())
        return own / min(theirs)

    def row(name: str, kind: int) -> list[object]:
        cells, digits = measured(name), 1 + (name == "Minerals")
        shown = [f"{cells[label][kind]:.{digits}f}" if label in cells else "" for label in methods]
        return [name, scored(name, seed)[0].cube.shape[-1], *shown, f"{ratio(name, kind):.2f}"]

    methods, grounds = ["scene-unmix", *ALL_PEERS], dict[str, list[str]]()
    for name in SCENES:
        grounds.setdefault(name.split(",")[0], []).append(name)
    for kind, title in enumerate(["a pixel's cover", "the totals"]):
        rows = (row(name, kind) for name in SCENES | APART)
        table(f"Mean error of {title}, in points", ["scene", "bands", *methods, "over the best"], rows)
        overall = np.exp(
            np.mean([np.log([ratio(name, kind) for name in own]).mean() for own in grounds.values()])
        )
        print(f"\nOver the best peer, each of {len(grounds)} grounds counted once: {overall:.2f}")
        for label in [label for label in methods if label != "MESMA"]:
            means = [np.mean([measured(name)[label][kind] for name in own]) for own in grounds.values()]
            print(f"{label}: {np.mean(means):.1f}")


def halves(seed: int) -> None:
    """Even mixtures of the library's own spectra, unmixed with each scene's choices."""

    def tilts(ground: Ground) -> pd.Series:
        names, rng = pd.unique(ground.library["class"].values), np.random.default_rng(seed)
        pairs = np.transpose(np.triu_indices(len(names), 1))
        drawn = np.array([rng.choice(ground.library.values[ground.codes == code], 40) for code in pairs.flat])
        mixed = ground._replace(cube=(drawn[::2] + drawn[1::2]).astype(np.float32) / 2)
        found = np.take_along_axis(ours(mixed, like=ours(ground))["class_fraction"].values.mean(1), pairs, 1)
        return pd.Series(found @ [50, -50], [" over ".join(names[pair]) for pair in pairs])

    def row(name: str) -> list[object]:
        mean = pd.concat([tilts(scored(name, draw)[0]) for draw in draws(name, seed)], axis=1).mean(axis=1)
        return [name, mean.abs().idxmax(), mean[mean.abs().idxmax()]]

    rows = [row(name) for name in SCENES if name != "Minerals"]
    table("The most favoured class: points over its half", ["scene", "pair", "tilt"], rows)
    print(f"\nMean size: {np.mean([abs(tilt) for *_, tilt in rows]):.1f}")


def shadows(seed: int) -> None:
    """A tenth of the pixels is dimmed to each level, in the scene without its water and with it."""
    levels = 1, 0.75, 0.5, 0.25

    def row(name: str) -> Iterator[object]:
        ground = scored(name, seed)[0]
        water = list(pd.unique(ground.library["class"].values)).index("water")
        known = np.isfinite(ground.cube).all(-1) & np.isfinite(ground.cover).all(-1)
        yield name
        for kept in known & (ground.cover[..., water] == 0), known:
            light, dry = np.resize([*levels, *[1] * 6], kept.sum()), ground.cover[kept][:, water] == 0
            dimmed = ground._replace(cube=(ground.cube[kept] * light[:, None])[:, None].astype(np.float32))
            found = ours(dimmed)["class_fraction"].values[:, 0, water]
            yield ", ".join(f"{100 * found[dry & (light == level)].mean():.0f}" for level in levels)

    rows = map(row, ["Berlin", "Berlin, Landsat bands", "Lakes", "Boreal", "Flood"])
    table(
        f"% of water found on land that has {levels} of the light", ["scene", "no water", "with water"], rows
    )


def targets(seed: int) -> None:
    folder = data_folder() / "benchmarks"
    scene = su.open_scene(folder / "dlr_hysu/HySpex/full/DLR_HySU_HS_full.tif").compute()
    groups = np.fromfile(folder / "dlr_hysu/HySpex/full/targetsSizeROI", np.uint8).reshape(scene.shape[:2])
    at, rows = np.nonzero(groups), []

    def area_error(cover: np.ndarray) -> float:
        areas = [0.7**2 * cover[groups[at] == group, :5].sum(axis=0) for group in range(1, 6)]
        return 100 * float(np.abs(areas / np.square([[3], [2], [1], [0.5], [0.25]]) - 1).mean())

    for label, file in ("image", "HySpex_library/DLR_HySU_HS_library.hdr"), ("field", "SVC/DLR_HySU_SVC.hdr"):
        ground = real.matched(scene, su.open_library(folder / "dlr_hysu/spectral_libraries" / file), groups)
        theirs = (
            peer(ground.cube[at].astype(float), ground.library.values, ground.codes)
            for peer in PEERS.values()
        )
        covers = ours(ground)["class_fraction"].values[at], *theirs
        rows.append([f"HySU, {label} library: error of the targets' areas, %", *map(area_error, covers)])
    powders = np.load(folder / "relab/mixtures.npz")
    ground = Ground(
        powders["mixtures"][None],
        real.labelled(powders["library"], np.array(list("abc"))),
        powders["fractions"],
    )
    theirs = (peer(ground.cube[0], ground.library.values, ground.codes) for peer in PEERS.values())
    covers = ours(ground, mixing="intimate")["class_fraction"].values[0], *theirs
    rows.append(
        ["RELAB powders, ours as intimate: points", *(points(cover, ground.cover) for cover in covers)]
    )
    table("Measured targets", ["", "scene-unmix", *PEERS], rows)


def _without() -> Iterator[tuple[str, AbstractContextManager[Any]]]:
    def setting(name: str, value: object) -> AbstractContextManager[Any]:
        return patch(f"scene_unmix.model.{name}", value)

    yield "nothing", nullcontext()
    yield "the scene's residuals", setting("library._HIDDEN_BY_EACH", 0.0)
    yield "the classes' variation", setting("library._VARIATION", 0.0)
    yield "nearness", setting("cross_validation._GRID", [(1e-6, 0.4), (1e-6, 2.5)])
    yield "sharpness", setting("cross_validation._SHARPNESS", np.ones(1))
    yield "the cost of dark spectra", setting("library._DARK_COST", 0.0)
    yield "the classes' gains", setting("cross_validation._GAIN_POWER", 0.0)
    yield "the cross-validation", setting("default_model.cross_validate", lambda *given: given[2])


def parts(seed: int) -> None:
    names = "Australia", "Territory", "Crops", "Pines", "Flood", "Berlin", "Berlin, foreign library"

    def rows() -> Iterator[list[object]]:
        for label, change in _without():
            with change:
                yield [label, *(errors_of(name, seed)[0] for name in names)]

    table("Mean error in points, without one part", ["without", *names], rows())


def errors(seed: int) -> None:
    def row(name: str) -> list[object]:
        ground, at = scored(name, seed)
        result, truth = ours(ground, standard_errors=True), ground.cover[at]
        stated = 100 * result["class_fraction_error"].values[at][truth > 0.01]
        missed = 100 * np.abs(result["class_fraction"].values[at] - truth)[truth > 0.01]
        thirds = np.array_split(np.argsort(stated), 3)
        pairs = (
            f"{stated[third].mean():.0f}, {np.sqrt(np.mean(missed[third] ** 2)):.0f}" for third in thirds
        )
        return [name, 100 * float(np.mean(missed <= 1.96 * stated)), *pairs]

    head = (
        "scene",
        "% within 1.96 errors",
        *(f"{third} third: stated, real" for third in ("low", "middle", "high")),
    )
    table("Errors of the classes that are present", head, map(row, SCENES | APART))


def noisy_extent(seed: int) -> None:
    ground, _ = scored("Berlin, noisy", seed)
    whole = ours(ground)["class_fraction"].values
    cuts = {"top": np.s_[27:], "bottom": np.s_[:53], "left": np.s_[:, 20:], "right": np.s_[:, :40]}
    moves = (
        points(ours(ground._replace(cube=ground.cube[cut]))["class_fraction"].values, whole[cut])
        for cut in cuts.values()
    )
    table("The noisy Berlin part: how far the rest moves when a third is cut off", cuts, [moves])


def extent(seed: int) -> None:
    library, rows = real.berlin_library(), []
    for name in "128_0", "128_128":
        scene = su.open_scene(data_folder() / f"sensors/enmap/enmap_potsdam_tile_{name}.tif").compute()
        whole, nm = su.unmix(scene, library), scene["wavelength"].values
        rest = whole["class_fraction"].values[:, 11:]
        for label, like in ("a third cut off", None), ("the same, with like=", whole):
            moved = points(su.unmix(scene[11:], library, like=like)["class_fraction"].values, rest)
            rows.append([name, label, "", 100 * float((whole["flags"] > 0).mean()), f"{moved:.2f}"])
        snow = 0.03 + 0.9 * np.exp(-((nm / 1400) ** 4))
        paints = {"cloud of 0.6": (0.6, 1), "snow": (snow, 1), "cloud of 0.35": (0.35, 1)}
        for label, (paint, opacity) in (
            paints | {"half-clear cloud": (0.6, 0.5), "haze": (0.6, 0.25)}
        ).items():
            for count in 2, 11:
                painted, light = scene.copy(), np.random.default_rng(seed).uniform(0.9, 1.1, (count, 32, 1))
                painted[:count] = (1 - opacity) * scene.values[:count] + opacity * paint * light
                result = su.unmix(painted, library)
                flagged = result["flags"].values > 0
                moved = points(*(found["class_fraction"].values[:, count:] for found in (result, whole)))
                shares = (100 * float(part.mean()) for part in (flagged[:count], flagged[count:]))
                rows.append([name, f"{label} on {count / 32:.0%}", *shares, f"{moved:.2f}"])
    table(
        "EnMAP tiles",
        ["tile", "change", "% of it flagged", "% of the rest flagged", "the rest moves by"],
        rows,
    )


def repeats(seed: int) -> None:
    image, library = real.spain(), real.extract("territory", seed % 3).library
    covers = [
        su.unmix(np.tile(image, (count, count, 1)), library, maps="classes")["class_fraction"].values[
            :, :512, :512
        ]
        for count in range(1, 5)
    ]
    moves = [points(cover, covers[0]) for cover in covers[1:]]
    table("Spain repeated: how far the first 512 x 512 pixels' cover moves", (1024, 1536, 2048), [moves])


if __name__ == "__main__":
    warnings.simplefilter("ignore", su.ResultWarning)
    run_with_seed(__doc__, peers, halves, shadows, targets, parts, errors, extent, noisy_extent, repeats)
