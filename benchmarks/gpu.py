"""Time the GPU engines against the Numba engine on one core, in the same run.

python -m benchmarks.gpu [--side 512] [--bands 198] [--spectra 4 10 24 64] [--rounds 15] [--repeats 5]
python -m benchmarks.gpu --count    # needs no GPU: the last fit's multiply-adds, with real libraries
"""

import argparse
import sys
import warnings
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import scene_unmix as su
from benchmarks.kernels import time_kernels
from benchmarks.real_scenes import berlin_library, berlin_part, earthlib
from benchmarks.timing import best_seconds
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.matching.match import match_library
from scene_unmix.model.cross_validation import measure_misfit
from scene_unmix.model.library import Library, Weights, usual_brightness
from scene_unmix.solver.devices import get_engine
from scene_unmix.solver.engines.cpu import counted_fit
from scene_unmix.solver.engines.cuda import CudaEngine
from scene_unmix.solver.library_fit import PATCH_VALUES, LibraryFit
from scene_unmix.solver.trial import trial_mixtures

ENGINES = ("cpu", "numba"), ("cuda", "array"), ("cuda", "cuda")


class Work(NamedTuple):
    """Multiply-adds of a pixel, and the largest difference between the two devices' abundances."""

    cpu: float
    singles: float
    doubles: float
    active: float
    gap: float


def counted(stand_in: Any, fit: LibraryFit, pixels: np.ndarray) -> Work:
    """The GPU's kernel is built for the host, where every multiply-add is counted as it runs."""
    work, before = [], stand_in.multiply_adds.copy()

    def on_cpu(*operands: np.ndarray) -> np.ndarray:
        found, count = counted_fit(*operands)
        work.append(count)
        return found

    expected = fit.solve(SimpleNamespace(fit_library=on_cpu), pixels)
    gap = np.abs(fit.solve(CudaEngine(stand_in), pixels) - expected).max()
    totals = *work, *(stand_in.multiply_adds - before), np.count_nonzero(expected)
    return Work(*np.divide(totals, len(pixels)), gap)


def count_with_real_libraries() -> None:
    from tests.solver.engines.stand_in import StandIn

    scene = berlin_part()
    everything = scene.values.reshape(-1, scene.shape[-1])
    print("spectra columns active        CPU  GPU float32  GPU float64  GPU / CPU  largest difference")
    for spectra in berlin_library(), earthlib(500), earthlib(3000):
        match = match_library(scene, spectra, everything)
        library, pixels = Library.of(match), everything[:, match.bands].astype(np.float64)
        weights = measure_misfit(library, pixels[::10], Weights(brightness=usual_brightness(pixels, library)))
        work = counted(StandIn(), fit := library.fit(weights), pixels)
        print(
            f"{len(fit.spectra):7}{fit.width:8}{work.active:7.0f}{work.cpu:11,.0f}{work.singles:13,.0f}"
            f"{work.doubles:13,.0f}{(work.singles + work.doubles) / work.cpu:11.2f}{work.gap:20.1e}",
            flush=True,
        )


def report(what: str, seconds: list[float]) -> None:
    cells = "".join(f"{1e3 * each:12.2f} ms {seconds[0] / each:6.1f}x" for each in seconds)
    print(f"{what:<34}{cells}", flush=True)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--bands", type=int, default=198)
    parser.add_argument("--spectra", type=int, nargs="+", default=[4, 10, 24, 64])
    parser.add_argument("--rounds", type=int, default=15, help="at most, in the whole run")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--libraries", type=int, nargs="+", default=[75, 500, 3000], help="of the last fit")
    parser.add_argument("--count", action="store_true")
    args = parser.parse_args(arguments)
    if args.count:
        count_with_real_libraries()
        return 0
    try:
        engines = [get_engine(*choice) for choice in ENGINES]
    except su.UnmixError as error:
        print(f"Nothing was measured: {error}", file=sys.stderr)
        return 1

    print(f"{args.side} x {args.side} x {args.bands}, best of {args.repeats}")
    print(" " * 34 + "".join(f"{f'{engine.name} on {engine.device}':>23}" for engine in engines))
    with threadpool_limits(1):
        for regularizer, members in [*(("htv", count) for count in args.spectra), ("hsstv", args.spectra[0])]:
            shape = args.side, args.bands, members
            timed = [time_kernels(engine, *shape, regularizer, args.repeats) for engine in engines]
            for kernel in timed[0]:
                report(f"{kernel}, {members} spectra, {regularizer}", [each[kernel] for each in timed])
        for count in args.libraries:
            fit, pixels = trial_mixtures(count, 16, min(args.side**2, PATCH_VALUES["cuda"] // count))
            seconds = [best_seconds(partial(fit.solve, engine, pixels), args.repeats) for engine in engines]
            report(f"last fit, {count} spectra", seconds)

    made = make_scene((args.side, args.side), bands=args.bands)
    unmix = partial(
        su.unmix, made.scene.compute(), made.library, workers=0, progress=False, max_rounds=args.rounds
    )
    warnings.simplefilter("ignore", su.ConvergenceWarning)
    runs = [partial(unmix, device=device, engine=engine) for device, engine in ENGINES]
    report("all of unmix (numba: every core)", [best_seconds(run, 1) for run in runs])
    cpu, *others = (run()["abundance"].to_numpy() for run in runs)
    gap = max(np.linalg.norm(other - cpu) for other in others) / np.linalg.norm(cpu)
    print(f"The abundances differ from the CPU's by {gap:.1e} of their norm.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
