"""Accuracy on the paper's eight noise cases, as Markdown tables.

python -m benchmarks.accuracy [defaults] [draws] [peers] [regularizers] [coverage] [--seed 0]
"""

import itertools
import warnings
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import brentq, minimize_scalar

import scene_unmix as su
from benchmarks.command import run_with_seed
from benchmarks.scenes import SCENES, paper_scene
from scene_unmix.errors import InfeasibleError
from scene_unmix.evaluate import metrics
from scene_unmix.evaluate.demo import per_pixel_nnls
from scene_unmix.evaluate.noise import CASES

NOISY, STRIPED, DRAWS = range(1, 9), (5, 6, 8), 20
SMALL_LIBRARIES = ("smooth", "rough", "jasper", "samson")


class Draw(NamedTuple):
    cube: np.ndarray
    library: np.ndarray
    truth: np.ndarray  # (y, x, endmember)


@cache
def _drawn(name: str, case: int, seed: int) -> Draw:
    made = paper_scene(name, case, seed)
    return Draw(made.scene.values, made.library.values, _maps(made.abundance))


def _maps(abundance: xr.DataArray) -> np.ndarray:
    return abundance.transpose("y", "x", ...).values


def score(draw: Draw, **options: Any) -> float:
    return metrics.sre(
        draw.truth, _maps(su.unmix(draw.cube, draw.library, workers=0, **options)["abundance"])
    )


def tuned(draw: Draw, case: int, smoothing: Iterable[float], outliers: bool) -> float:
    """The best SRE of a special case of the paper's problem, with lambda1 and epsilon chosen by the truth."""
    noise = np.abs(draw.cube - draw.truth @ draw.library)
    eta = 0.45 * CASES[case].impulse_rate * outliers * noise.size
    # The search is around the radius that just holds the truth, once outliers of that total are taken out.
    cut = brentq(lambda cut: np.maximum(noise - cut, 0).sum() - eta, 0, noise.max()) if eta else np.inf
    radius = float(np.linalg.norm(np.minimum(noise, cut)))

    def loss(size: float, lambda1: float) -> float:
        model = su.Constrained(lambda1=lambda1, lambda2=0, epsilon=size * radius, eta=eta)
        try:
            return -score(draw, model=model, regularizer="none", stripes="none", tol=2e-3, max_rounds=200)
        except InfeasibleError:
            return 100 / size

    search = {"bounds": (0.94, 1.02), "options": {"xatol": 5e-4}}
    with warnings.catch_warnings(action="ignore", category=su.ConvergenceWarning):
        found = [-float(minimize_scalar(loss, args=(lambda1,), **search).fun) for lambda1 in smoothing]
    # NNLS is the limit at the smallest radius, which the search may not get near.
    return max(*found, metrics.sre(draw.truth, per_pixel_nnls(draw.cube, draw.library)))


def table(title: str, head: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    columns = list(head)
    print(f"\n{title}\n")
    for row in itertools.chain([columns, ["---"] * len(columns)], rows):
        print(
            "|",
            " | ".join(f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row),
            "|",
            flush=True,
        )


def defaults(seed: int) -> None:
    def rows() -> Iterable[list[object]]:
        for name in SCENES:
            figures = []
            for case in NOISY:
                draw = _drawn.__wrapped__(name, case, seed)
                result = su.unmix(draw.cube, draw.library, workers=0)
                maps, clean = _maps(result["abundance"]), draw.truth @ draw.library
                thin = np.s_[::5, ::5] if len(draw.library) > 10 else np.s_[:]
                plain = metrics.sre(draw.truth[thin], per_pixel_nnls(draw.cube[thin], draw.library))
                figures.append(
                    (metrics.sre(draw.truth, maps), plain, metrics.mpsnr(clean, maps @ draw.library))
                )
            for label, values in zip(
                ("SRE", "SRE of NNLS", "MPSNR"), zip(*figures, strict=True), strict=True
            ):
                yield [name, label, *values]

    table("Defaults, in dB", ["scene", "score", *NOISY], rows())


def draws(seed: int) -> None:
    """Stripes are what can hide a dark material, so one draw of them says little."""

    def outcome(draw: Draw) -> tuple[float, bool, bool]:
        with warnings.catch_warnings(action="ignore", category=su.ResultWarning):
            result = su.unmix(draw.cube, draw.library, workers=0)
        true, found = draw.truth.mean(axis=(0, 1)), result["mean_abundance"].values
        lost = bool(np.any((true > 0.05) & (found < 0.75 * true)))
        return metrics.sre(draw.truth, _maps(result["abundance"])), lost, "in_doubt" in result.attrs

    def row(name: str) -> list[object]:
        seeds = range(seed, seed + DRAWS)
        cells = np.array([[outcome(_drawn.__wrapped__(name, case, at)) for at in seeds] for case in STRIPED])
        sre, lost, warned = cells.transpose(2, 0, 1)
        counts = (int(part.sum()) for part in (lost, lost * (1 - warned), warned))
        return [name, *(f"{own.mean():.1f}, {own.min():.1f}" for own in sre), *counts]

    head = ["scene", *STRIPED, "runs that lose a quarter of a material", "of those, unwarned", "runs warned"]
    table(f"SRE over {DRAWS} draws: the mean, and the worst", head, map(row, SCENES))


def peers(seed: int) -> None:
    objectives = {"CLSUnSAL": ([0.0], False), "JSTV": ([0.01, 0.1, 1.0], True)}
    rows = (
        [name, label, *(tuned(_drawn(name, case, seed), case, *grid) for case in NOISY)]
        for name in SMALL_LIBRARIES
        for label, grid in objectives.items()
    )
    table("SRE of other objectives, tuned on the truth", ["scene", "objective", *NOISY], rows)


def regularizers(seed: int) -> None:
    variants: dict[str, dict[str, Any]] = {
        name: {"regularizer": name} for name in ("htv", "sstv", "hsstv", "none")
    }
    variants |= {
        "no smoothing": {"lambda1": 0, "lambda2": 0},
        "no stripes": {"stripes": "none"},
        "no sum prior": {"sum_weight": 0},
        "no edges": {"edge_scale": 0},
        "no screening": {"screen": False},
    }
    rows = (
        [
            label,
            *(np.mean([score(_drawn(name, c, seed), **options) for c in NOISY]) for name in SMALL_LIBRARIES),
        ]
        for label, options in variants.items()
    )
    table("Mean SRE over the eight cases", ["variant", *SMALL_LIBRARIES], rows)


def coverage(seed: int) -> None:
    def covered(draw: Draw) -> float:
        result = su.unmix(draw.cube, draw.library, workers=0, standard_errors=True)
        inside = np.abs(_maps(result["abundance"]) - draw.truth) <= 1.96 * _maps(result["abundance_error"])
        return 100 * float(inside[draw.truth > 0.01].mean())

    rows = ([name, *(covered(_drawn(name, case, seed)) for case in NOISY)] for name in SMALL_LIBRARIES)
    table("Percent of true abundances above 0.01 within 1.96 standard errors", ["scene", *NOISY], rows)


if __name__ == "__main__":
    run_with_seed(__doc__, defaults, draws, peers, regularizers, coverage)
