"""How a run's time grows with the number of classes, as a Markdown table.

python -m benchmarks.classes [growth] [--seed 0]
"""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

import scene_unmix as su
from benchmarks.accuracy import table
from benchmarks.command import run_with_seed
from benchmarks.real_scenes import labelled
from benchmarks.scenes import minerals
from benchmarks.timing import best_seconds

CLASSES = 20, 200


def scene_of(classes: int, each: int, side: int, seed: int) -> tuple[np.ndarray, xr.DataArray]:
    """Three minerals in each pixel. The library's spectra, and the ground's, are bent by a few percent."""
    rng, pure = np.random.default_rng(seed), minerals(classes, seed)
    waves = np.cos(np.outer(range(6), np.linspace(0, np.pi, pure.shape[1])))
    ground, *library = pure * np.exp(0.03 * rng.normal(size=(each + 1, classes, len(waves))) @ waves)
    parts = ground[rng.integers(classes, size=(side, side, 3))]
    cube = np.einsum("yxk,yxkb->yxb", rng.dirichlet(np.ones(3), (side, side)), parts)
    cube += rng.normal(0, 0.002, cube.shape)
    return cube.astype(np.float32), labelled(
        np.vstack(library), np.tile(np.arange(classes).astype(str), each)
    )


def growth(seed: int) -> None:
    def row(each: int, side: int) -> Iterator[object]:
        scenes = (scene_of(classes, each, side, seed) for classes in CLASSES)
        few, many = (best_seconds(lambda given=given: su.unmix(*given, workers=0), 1) for given in scenes)
        yield from (each, f"{side} x {side}", few, many, many / few)

    head = ["spectra a class", "pixels", *(f"{count} classes, s" for count in CLASSES), "ratio"]
    table("Seconds for a whole run", head, (row(each, side) for each in (1, 3, 10) for side in (64, 256)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", su.ResultWarning)
    run_with_seed(__doc__, growth)
