"""ENVI: a band-sequential float32 file and its header."""

from pathlib import Path

import xarray as xr

from scene_unmix.io.envi_header import header_text
from scene_unmix.io.envi_map import map_info_lines
from scene_unmix.io.export.maps import bands, strips
from scene_unmix.io.georef import georeferencing
from scene_unmix.version import __version__


def write_envi(maps: xr.Dataset, path: Path) -> None:
    planes = bands(maps)
    names = ",\n".join(f" {header_text(name)}" for name, _ in planes)
    lines = [
        "ENVI",
        f"description = {{scene-unmix {__version__}: {header_text(' '.join(map(str, maps.data_vars)))}}}",
        f"samples = {maps.sizes['x']}",
        f"lines = {maps.sizes['y']}",
        f"bands = {len(planes)}",
        "header offset = 0",
        "file type = ENVI Standard",
        "data type = 4",
        "interleave = bsq",
        "byte order = 0",
        "data ignore value = nan",
        *map_info_lines(*georeferencing(maps)),
        f"band names = {{\n{names}}}",
    ]
    path.with_suffix(".hdr").write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
    with path.open("wb") as stream:
        for _, plane in planes:
            for _, values in strips(plane):
                stream.write(values.tobytes())
