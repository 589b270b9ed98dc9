"""The two hot CPU kernels on one core, against its memory bandwidth and sgemm rate.

python -m benchmarks.kernels [--side 512] [--bands 198] [--spectra 4 10 24 64]
"""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import best_seconds
from scene_unmix.solver.devices import get_engine
from scene_unmix.solver.engines.base import Engine, Fit
from scene_unmix.solver.planes import Planes, padded_width
from scene_unmix.solver.problem import ITERATIONS
from scene_unmix.solver.shared import make_step
from scene_unmix.solver.trial import plain_problem


def time_kernels(
    engine: Engine, side: int, bands: int, members: int, regularizer: str, repeats: int
) -> dict[str, float]:
    rng = np.random.default_rng(0)
    problem = plain_problem(rng.random((members, bands)), regularizer)
    at, step = problem.planes, make_step(problem, 1.0, np.eye(members), 1.0)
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


def machine_limits() -> tuple[float, float]:
    """Bytes read from memory, and float32 operations, in a second."""
    large, square = np.ones((2**17, 2**10), np.float32), np.ones((1536, 1536), np.float32)
    reading = min(best_seconds(read) for read in (large.max, lambda: large @ large[0]))
    return large.nbytes / reading, 2 * len(square) ** 3 / best_seconds(lambda: square @ square)


def work_per_pixel(bands: int, members: int) -> dict[str, tuple[int, int]]:
    """The bytes that must cross to or from memory, and the operations, of one round with HTV."""
    return {
        "cube pass": (4 * (bands + 2 * members), 4 * members * bands + 10 * bands),
        "iterations": (2 * 4 * Planes(members, members).count, ITERATIONS * (8 * members**2 + 65 * members)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--bands", type=int, default=198)
    parser.add_argument("--spectra", type=int, nargs="+", default=[4, 10, 24, 64])
    args = parser.parse_args()
    with threadpool_limits(1):
        bandwidth, rate = machine_limits()
        print(f"One core reads {bandwidth / 1e9:.1f} GB/s, and its sgemm does {rate / 1e9:.0f} GFlop/s.")
        print("kernel      spectra  ns a pixel  of bandwidth  of sgemm")
        for members in args.spectra:
            timed = time_kernels(get_engine("cpu"), args.side, args.bands, members, "htv", 7)
            for kernel, (moved, operations) in work_per_pixel(args.bands, members).items():
                seconds = timed[kernel] / args.side**2
                shares = f"{moved / seconds / bandwidth:14.0%}{operations / seconds / rate:10.0%}"
                print(f"{kernel:12}{members:7}{1e9 * seconds:12.0f}{shares}", flush=True)


if __name__ == "__main__":
    main()
