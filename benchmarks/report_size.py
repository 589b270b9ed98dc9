"""Peak memory and page size of `scene-unmix report` on a large result.

    python -m benchmarks.report_size [--side 2048] [--bands 32] [--materials 8] [--result RESULT.zarr]

The scene is synthetic, with fine detail so that its maps compress badly. Needs Linux or macOS.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MEMORY_LIMIT_MB, PAGE_LIMIT_MB = 1000, 10

# Each step has a process of its own, because a child's peak memory starts at its parent's size.
UNMIX = """
import sys
import scene_unmix
from scene_unmix.evaluate.synthetic import make_scene

scene, result, side, bands, materials = *sys.argv[1:3], *map(int, sys.argv[3:])
made = make_scene((side, side), bands, materials, library_size=materials + 2, smoothness=3)
made.to_zarr(scene, packed=True)
scene_unmix.unmix(scene, made.library, output=result)
"""
REPORT = """
import resource, sys
from scene_unmix.cli import main

main(["report", sys.argv[1], "-o", sys.argv[2]], standalone_mode=False)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def python(program: str, *arguments: object) -> str:
    return subprocess.check_output([sys.executable, "-c", program, *map(str, arguments)], text=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=2048)
    parser.add_argument("--bands", type=int, default=32)
    parser.add_argument("--materials", type=int, default=8)
    parser.add_argument("--result", type=Path, help="measure this result instead of making one")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        result, page = args.result or folder / "result.zarr", folder / "report.html"
        if args.result is None:
            python(UNMIX, folder / "scene.zarr", result, args.side, args.bands, args.materials)
        start = time.perf_counter()
        memory = int(python(REPORT, result, page).split()[-1]) / 1e6
        seconds, size = time.perf_counter() - start, page.stat().st_size / 1e6
    print(f"peak memory {memory:.0f} MB, page {size:.1f} MB, {seconds:.0f} s")
    if memory >= MEMORY_LIMIT_MB or size >= PAGE_LIMIT_MB:
        sys.exit(f"over the limits of {MEMORY_LIMIT_MB} MB and {PAGE_LIMIT_MB} MB")


if __name__ == "__main__":
    main()
