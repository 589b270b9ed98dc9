"""Synthetic scenes on disk, and the command that unmixes one."""

import shutil
import sys
from pathlib import Path

from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.writers.tables import write_library


def stored_scene(
    folder: Path, shape: tuple[int, int], bands: int, materials: int = 4, packed: bool = False
) -> tuple[Path, Path]:
    """A scene with case 5 noise and its library of 10 spectra, made only if `folder` lacks them."""
    name = f"{shape[0]}x{shape[1]}x{bands}-{materials}-{'int16' if packed else 'float32'}"
    scene, library = folder / f"{name}.zarr", folder / f"{name}.csv"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        shutil.rmtree(scene, ignore_errors=True)
        made = make_scene(shape, bands, materials, library_size=10, case=5)
        made.to_zarr(scene, packed=packed)
        write_library(made.library, library)
    return scene, library


def run_command(scene: Path, library: Path, output: Path, workers: int, *options: str) -> list[str]:
    arguments = "run", scene, library, "-o", output, "--overwrite", "--quiet", "--workers", workers, *options
    return [sys.executable, "-m", "scene_unmix", *map(str, arguments)]
