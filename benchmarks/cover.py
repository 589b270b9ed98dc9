"""Accuracy where the library only resembles the ground, as Markdown tables.

python -m benchmarks.cover [peers] [targets] [parts] [errors] [extent] [noisy_extent] [--seed 0]
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr

import scene_unmix as su
from benchmarks import real_scenes as real
from benchmarks.accuracy import table
from benchmarks.command import run_with_seed
from benchmarks.peers import emit_cover, mesma_cover, nnls_cover
from benchmarks.real_scenes import Ground
from benchmarks.scenes import data_folder
from scene_unmix.evaluate.synthetic import add_noise

SCORED = 1600  # pixels of a scene, at most
SENTINEL_2 = [(459, 525), (542, 578), (649, 680), (697, 712), (733, 748), (773, 793), (780, 886), (854, 875)]
SENTINEL_2 += [(1568, 1659), (2115, 2290)]
LANDSAT = [(452, 512), (533, 590), (636, 673), (851, 879), (1566, 1651), (2107, 2294)]
PEERS = {"NNLS": nnls_cover, "EMIT": emit_cover, "MESMA": mesma_cover}


def noisy(ground: Ground, seed: int) -> Ground:
    return ground._replace(cube=add_noise(ground.cube, 5, seed).scene.values)


SCENES: dict[str, Callable[[int], Ground]] = {
    "Berlin, 4 classes": lambda seed: real.berlin(),
    "Berlin, 6 classes": lambda seed: real.berlin(3),
    "Berlin, part": lambda seed: real.berlin(part=True),
    "Berlin, Sentinel-2 bands": lambda seed: real.berlin().seen_as(SENTINEL_2),
    "Berlin, Landsat bands": lambda seed: real.berlin().seen_as(LANDSAT),
    "Berlin, 5 spectra a class": lambda seed: real.thinned(real.berlin(), 5),
    "Berlin, class means": lambda seed: real.thinned(real.berlin(), 1),
    "Berlin, foreign library": lambda seed: real.berlin_with_earthlib(),
    "Berlin, part, noisy": lambda seed: noisy(real.berlin(part=True), seed),
    "Jasper, 4 spectra": lambda seed: real.jasper("Jasper_GT.mat"),
    "Jasper, 529 spectra": lambda seed: real.jasper("spectral_library_jasperRidge.mat"),
    "Dryland": lambda seed: real.unseen(real.DRYLAND, seed),
    "City": lambda seed: real.unseen([*real.DRYLAND, real.ROOFS, real.PAVING], seed),
    "Dryland, noisy": lambda seed: noisy(real.unseen(real.DRYLAND, seed), seed),
}


@cache
def scored(name: str, seed: int) -> tuple[Ground, tuple[np.ndarray, ...]]:
    ground = SCENES[name](seed)
    known = np.argwhere(np.isfinite(ground.cover).all(-1) & np.isfinite(ground.cube).all(-1))
    return ground, tuple(np.random.default_rng(0).permutation(known)[:SCORED].T)


def ours(ground: Ground, **options: Any) -> xr.Dataset:
    return su.unmix(ground.cube, ground.library, workers=0, **options).transpose("y", "x", ...)


def error(name: str, seed: int) -> float:
    ground, at = scored(name, seed)
    return points(ours(ground)["class_fraction"].values[at], ground.cover[at])


def points(found: np.ndarray, truth: np.ndarray) -> float:
    return 100 * float(np.abs(found - truth).mean())


def peers(seed: int) -> None:
    def row(name: str) -> list[object]:
        ground, at = scored(name, seed)
        given = ground.cube[at].astype(float), ground.library.values, ground.codes
        # MESMA tries every pair, and 529 spectra make 100,000.
        able = [peer for label, peer in PEERS.items() if label != "MESMA" or len(ground.library) < 200]
        theirs: list[object] = [points(peer(*given), ground.cover[at]) for peer in able]
        return [name, error(name, seed), *theirs, *[""] * (len(PEERS) - len(able))]

    table("Mean error of the cover, in points", ["scene", "scene-unmix", *PEERS], map(row, SCENES))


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
        return patch(f"scene_unmix.{name}", value)

    yield "nothing", nullcontext()
    yield "the whole library's fit", setting("model.study.judge_roughness", lambda *_: Roughness(0.0, ""))
    yield "the classes' variation", setting("model.whole_library.variation._VARIATION", 0.0)
    yield "the cost of dark spectra", setting("model.whole_library.variation._DARK_COST", 0.0)
    yield "the pull towards a total of 1", setting("model.whole_library.variation._SUM_WEIGHT", 0.0)
    yield "each band's own weight", setting("model.whole_library.variation._OWN_LEVEL", 0.0)
    yield "the classes' presence", setting("model.choosing.class_presence", lambda *given: np.ones(given[2]))
    yield "the rounds' smoothing", setting("model.choosing._HARMLESS_NOISE", 1e9)


def parts(seed: int) -> None:
    names = (
        "Berlin, 4 classes",
        "Berlin, Landsat bands",
        "Berlin, 5 spectra a class",
        "Berlin, foreign library",
    )
    names += "Berlin, part, noisy", "Dryland", "Dryland, noisy"

    def rows() -> Iterator[list[object]]:
        for label, change in _without():
            with change:
                yield [label, *(error(name, seed) for name in names)]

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
    table("Errors of the classes that are present", head, map(row, SCENES))


def noisy_extent(seed: int) -> None:
    ground, _ = scored("Berlin, part, noisy", seed)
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


if __name__ == "__main__":
    warnings.simplefilter("ignore", su.ResultWarning)
    run_with_seed(__doc__, peers, targets, parts, errors, extent, noisy_extent)
