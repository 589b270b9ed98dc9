"""Time the GPU engines against the Numba engine on one core, in the same run.

python -m benchmarks.gpu [--side 512] [--bands 198] [--spectra 4 10 24 64] [--rounds 15] [--repeats 5]
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import scene_unmix as su
from benchmarks.kernels import time_kernels
from benchmarks.timing import best_seconds
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.solver.engines import get_engine

ENGINES = ("cpu", "numba"), ("cuda", "array"), ("cuda", "cuda")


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
