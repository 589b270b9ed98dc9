"""Time the GPU engines against the Numba engine on one core, in the same run.

python benchmarks/gpu.py [--side 512] [--bands 198] [--spectra 4 10 24 64] [--rounds 15] [--repeats 5]
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import scene_unmix as su
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.solver.engines import get_engine
from scene_unmix.solver.engines.base import Engine, Fit
from scene_unmix.solver.planes import Planes, padded_width
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.regularizers import REGULARIZERS
from scene_unmix.solver.steps import make_step

ENGINES = ("cpu", "numba"), ("cuda", "array"), ("cuda", "cuda")


def best_seconds(work: Callable[[], object], repeats: int) -> float:
    """The first call, which may compile, does not count."""
    seconds = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds[1:])


def time_kernels(engine: Engine, side: int, bands: int, members: int, regularizer: str, repeats: int) -> dict:
    rng = np.random.default_rng(0)
    problem = Problem(
        spectra=rng.random((members, bands)),
        bands=np.arange(bands),
        band_weight=np.ones(bands),
        regularizer=REGULARIZERS[regularizer](),
        lambda1=1.0,
        lambda2=0.3,
        lambda3=0.0,
        striped=False,
        noise=1.0,
        threshold=1.7,
        opening_threshold=1.7,
    )
    at, step = problem.planes, make_step(problem, 1.0, np.eye(members))
    cube = engine.load(rng.random((side, side, bands), np.float32), problem.bands, problem.band_weight)
    start = np.zeros((side, at.count, padded_width(side)), np.float32)
    start[:, : Planes.FIRST, :side] = 1
    start[-1, Planes.LINK_DOWN] = start[:, Planes.LINK_ACROSS, side - 1] = 0
    state, offset = engine.xp.asarray(start), np.zeros((members, start.shape[2]), np.float32)
    fit = Fit(problem.weighted, np.zeros((side, bands), np.float32), problem.threshold)

    # Fetching a few numbers waits for all that was queued.
    def cube_pass() -> None:
        sums = engine.cube_pass(cube, state[:, at.abundance, :side], state[:, at.pull, :side], fit)
        engine.to_host(sums.squares)

    def iterations() -> None:
        engine.iterate(state, step, offset)
        engine.to_host(state[0, 0])

    return {work.__name__.replace("_", " "): best_seconds(work, repeats) for work in (cube_pass, iterations)}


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
    args = parser.parse_args(arguments)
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
