"""The parts of `scene-unmix demo`: where its files go, the usual method as its rival, and its picture."""

import json
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.optimize import nnls

from scene_unmix.core.paths import locate
from scene_unmix.errors import OutputExistsError
from scene_unmix.evaluate.metrics import sre
from scene_unmix.evaluate.synthetic import SyntheticScene
from scene_unmix.readers.scenes.reader import digest
from scene_unmix.result.reconstruction import reconstruct
from scene_unmix.view.plots.style import offscreen


class DemoFiles:
    """Names for the demo's files. A ledger lists those it wrote, and only those, unchanged, are replaced."""

    def __init__(self, output: Path) -> None:
        names_result = output.suffix.lower() == ".zarr"
        self.folder, prefix = (output.parent, f"{output.stem}-") if names_result else (output, "")
        if self.folder.exists() and not self.folder.is_dir():
            raise OutputExistsError(
                f"{self.folder} is a file: give -o a folder, or a name that ends in .zarr"
            )
        self._ledger = self.folder / f".{prefix}scene-unmix-demo.json"
        self._written: dict[str, str] = {}
        with suppress(OSError, ValueError, TypeError):
            self._written = dict(json.loads(self._ledger.read_bytes()))
        if names_result and not self._may_write(output):
            raise OutputExistsError(f"{output} exists and is not the demo's own: choose another name with -o")
        self.result = output if names_result else self._free("result", ".zarr")
        self.scene = self._free(f"{prefix}scene", ".zarr")
        self.library = self._free(f"{prefix}library", ".csv")
        self.picture = self._free(f"{prefix}maps", ".png")
        self.report = self._free(f"{prefix}report", ".html")

    def _free(self, stem: str, suffix: str) -> Path:
        paths = (self.folder / f"{stem}{f'-{i}' if i > 1 else ''}{suffix}" for i in count(1))
        return next(filter(self._may_write, paths))

    def _may_write(self, path: Path) -> bool:
        return not path.is_symlink() and (not path.exists() or self._written.get(path.name) == _stamp(path))

    def record(self) -> None:
        paths = self.result, self.scene, self.library, self.picture, self.report
        if stamps := {path.name: _stamp(path) for path in paths if path.exists()}:
            self._ledger.write_text(json.dumps(stamps))


def pixelwise_nnls(made: SyntheticScene) -> xr.DataArray:
    """The usual method: non-negative least squares for each pixel alone."""
    maps = per_pixel_nnls(made.scene.values, made.library.values)
    return made.abundance.copy(data=np.moveaxis(maps, -1, 0))


def per_pixel_nnls(cube: np.ndarray, library: np.ndarray) -> np.ndarray:
    """Abundances (y, x, endmember) from a plain loop over the pixels."""
    matrix = np.ascontiguousarray(library.T, float)
    rows = [nnls(matrix, pixel, maxiter=20 * len(library))[0] for pixel in cube.reshape(-1, cube.shape[-1])]
    return np.reshape(rows, (*cube.shape[:2], -1))


def draw_comparison(made: SyntheticScene, result: xr.Dataset, rival: xr.DataArray, path: Path) -> None:
    """One band and the maps of the materials present: as NNLS has them, as the result does, and in truth."""
    figure = offscreen("Drawing")(figsize=(12, 6.2), layout="constrained")
    truth = made.abundance.compute()
    names = truth["endmember"].values[truth.any(("y", "x")).values]
    band = int(result["band"].values[result.sizes["band"] // 4])
    cleaned, found = reconstruct(result).sel(band=band), result["abundance"]
    rows = [
        (f"Per-pixel NNLS\nSRE {sre(truth, rival):.1f} dB", "observed", made.scene[..., band], rival),
        (f"scene-unmix\nSRE {sre(truth, found):.1f} dB", "reconstructed", cleaned, found),
        ("Truth", "without noise", made.clean[..., band], truth),
    ]
    grid = figure.subplots(len(rows), 1 + len(names), subplot_kw={"xticks": [], "yticks": []})
    low, high = np.percentile(made.clean[..., band].values, (0, 100))
    for panels, (label, state, image, maps) in zip(grid, rows, strict=True):
        panels[0].imshow(image, cmap="gray", vmin=low, vmax=high)
        panels[0].set_ylabel(label)
        panels[0].set_title(f"{float(made.scene['wavelength'][band]):.0f} nm, {state}", fontsize="medium")
        for axes, name in zip(panels[1:], names, strict=True):
            drawn = axes.imshow(maps.sel(endmember=name), cmap="viridis", vmin=0, vmax=1)
            axes.set_title(name, fontsize="medium")
    figure.colorbar(drawn, ax=grid, label="Abundance", shrink=0.6, pad=0.015)
    figure.savefig(path, dpi=110)


def _stamp(path: Path) -> str:
    return digest(locate(path).versions())
