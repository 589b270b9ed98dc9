"""A scene much larger than its workers' memory, against one a tenth its size.

    python -m benchmarks.scaling [--folder DIR] [--shape 4096 2048] [--materials 4] [--memory-limit 1.5GB]

Both are int16 Zarr stores of 200 bands, run through the whole command on two workers. With --folder
the scenes are kept there and used again. It needs Linux, and about 12 GB of disk.
"""

import argparse
import contextlib
import math
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import psutil

import scene_unmix as su
from benchmarks.stored import run_command, stored_scene

BANDS, WORKERS = 200, 2
TIME_RATIO, CLIENT_RATIO = 1.5, 1.2


def peak_memory(process: psutil.Process) -> int:
    """The kernel's own high-water mark, which no sampling interval can miss."""
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def watch(command: list[str]) -> tuple[float, float, dict[str, int]]:
    """A command's seconds, its seconds of CPU, and the peak memory of its client and of any worker."""
    started, peaks = time.perf_counter(), {"client": 0, "worker": 0}
    cpu: dict[int, float] = {}
    run = psutil.Popen(command)
    while True:
        with contextlib.suppress(psutil.Error, OSError):
            workers = [worker for launcher in run.children() for worker in launcher.children()]
            peaks["client"] = max(peaks["client"], peak_memory(run))
            peaks["worker"] = max([peaks["worker"], *map(peak_memory, workers)])
            cpu |= {process.pid: sum(process.cpu_times()[:2]) for process in (run, *workers)}
        with contextlib.suppress(psutil.TimeoutExpired):
            if code := run.wait(0.2):
                raise subprocess.CalledProcessError(code, command)
            break
    return time.perf_counter() - started, sum(cpu.values()), peaks


def measure(scene: Path, library: Path, output: Path, memory_limit: str) -> dict[str, float]:
    plan = su.plan(scene, library, workers=WORKERS, memory_limit=memory_limit)
    print(f"\n{plan}", flush=True)
    command = run_command(scene, library, output, WORKERS, "--memory-limit", memory_limit)
    seconds, cpu, peaks = watch(command)
    result = su.open_result(output)
    pixels = result.sizes["y"] * result.sizes["x"]
    print(
        f"Took {seconds:.1f} s ({cpu:.0f} s of CPU) and {result.attrs['rounds']} rounds: "
        f"{1e6 * seconds / pixels:.2f} microseconds a pixel.\n"
        f"Peak memory: worker {peaks['worker'] / 1e6:.0f} MB (planned {plan.worker_memory / 1e6:.0f}), "
        f"client {peaks['client'] / 1e6:.0f} MB."
    )
    return {
        "time": seconds / pixels,
        "client": peaks["client"],
        "worker": peaks["worker"] / plan.worker_memory,
    }


def verdict(checks: Sequence[tuple[str, float, float]]) -> int:
    """Print each ratio beside its limit, and return the exit code."""
    print()
    for name, ratio, limit in checks:
        print(f"{name:34}{ratio:5.2f}  {'within' if ratio <= limit else 'OVER'} {limit}")
    return int(any(ratio > limit for _, ratio, limit in checks))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--shape", type=int, nargs=2, default=(4096, 2048))
    parser.add_argument("--materials", type=int, default=4)
    parser.add_argument("--memory-limit", default="1.5GB")
    arguments = parser.parse_args()
    rows, cols = arguments.shape
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        shapes = (round(rows / math.sqrt(10)), round(cols / math.sqrt(10))), (rows, cols)
        scenes = [stored_scene(folder, shape, BANDS, arguments.materials, packed=True) for shape in shapes]
        small, large = (
            measure(*files, Path(scratch, "out.zarr"), arguments.memory_limit) for files in scenes
        )
    checks = (
        ("Time per pixel, large over small", large["time"] / small["time"], TIME_RATIO),
        ("Client memory, large over small", large["client"] / small["client"], CLIENT_RATIO),
        ("Worker memory, over the plan", max(small["worker"], large["worker"]), 1.0),
    )
    return verdict(checks)


if __name__ == "__main__":
    sys.exit(main())
