"""`export_result`: which maps go to which files."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.io.envi_header import find_data, find_header
from scene_unmix.io.export.envi import write_envi
from scene_unmix.io.export.geotiff import write_geotiff
from scene_unmix.io.export.maps import found_spectra, orthorectify, select_maps
from scene_unmix.io.export.netcdf import write_netcdf
from scene_unmix.io.georef import georeferencing
from scene_unmix.io.lookup import read_lookup
from scene_unmix.io.paths import Source
from scene_unmix.io.staging import local_output, refuse_inputs, staged

LARGE_LIBRARY = 50
_WRITERS = {"geotiff": write_geotiff, "envi": write_envi, "netcdf": write_netcdf}
_SUFFIXES = {
    "geotiff": (".tif", ".tiff"),
    "envi": (".img", ".dat", ".bsq", ".hdr"),
    "netcdf": (".nc", ".nc4"),
}


@dataclass(frozen=True)
class Exported:
    path: Path
    notes: list[str]


def export_result(
    result: xr.Dataset,
    output: Source,
    *,
    file_format: str | None = None,
    variables: Sequence[str] = (),
    spectra: str = "auto",
    orthorectified: bool = True,
    overwrite: bool = False,
) -> Exported:
    """Write a result's maps as "geotiff", "envi" or "netcdf", by default as the suffix of `output` says.

    Without `variables` a raster gets the abundances and NetCDF gets everything. `spectra` is "all", "found",
    or "auto", which leaves out those not found if the library is large.
    """
    path = local_output(output)
    file_format = file_format or next(
        (name for name, ends in _SUFFIXES.items() if path.suffix.lower() in ends), None
    )
    if file_format not in _WRITERS:
        raise InputError(
            f"Cannot tell the format of {path.name}; end it in .tif, .img or .nc, or pass --format"
        )
    if spectra not in ("auto", "all", "found"):
        raise InputError(f"spectra must be auto, all or found, not {spectra!r}")
    targets = _targets(path, file_format)
    refuse_inputs(targets, _inputs(result))

    notes: list[str] = []
    maps = select_maps(result, variables or ["abundance"]) if variables or file_format != "netcdf" else result
    total = maps.sizes.get("endmember", 0)
    if total and (spectra == "found" or (spectra == "auto" and total > LARGE_LIBRARY)):
        found = found_spectra(result)
        if 0 < len(found) < total:
            maps = maps.isel(endmember=found)
            notes.append(
                f"Wrote the {len(found)} spectra that were found, of {total}; --spectra all writes the rest."
            )
    if orthorectified and (lookup := read_lookup(maps)):
        maps = orthorectify(maps, lookup)
        notes.append("Orthorectified through the scene's lookup table; --sensor-geometry keeps the swath.")
    wkt, transform = georeferencing(maps)
    if transform is None:
        notes.append("The maps lie on no regular map grid, so the file has no transform.")
    elif wkt is None:
        notes.append("The scene names no coordinate system, so the file has none.")
    with staged(targets, overwrite) as scratch:
        _WRITERS[file_format](maps, scratch / targets[0].name)
    return Exported(targets[0], notes)


def _targets(path: Path, file_format: str) -> list[Path]:
    """The file, and the sidecars that would give a GIS an older file's names and overviews."""
    sidecars = [".aux.xml", ".ovr"]
    headers = []
    if file_format == "envi":
        if path.suffix.lower() == ".hdr":
            path = path.with_suffix("" if Path(path.stem).suffix in _SUFFIXES["envi"] else ".img")
        headers, sidecars = [path.with_suffix(".hdr")], [*sidecars, ".hdr"]
    targets = list(dict.fromkeys([path, *headers, *(path.with_name(path.name + end) for end in sidecars)]))
    for target in targets:
        if target.is_dir():
            raise OutputExistsError(f"{target} is a folder, so it is never replaced; choose another name")
    return targets


def _inputs(result: xr.Dataset) -> list[str]:
    inputs = [result.encoding.get("source", "")]
    for source in (str(result.attrs.get(key, "")) for key in ("scene_source", "library_source")):
        if Path(source).is_absolute():
            inputs.append(source)
            if Path(source).is_file() and (header := find_header(source)):
                inputs.append(header.url)
                with suppress(InputError):
                    inputs.append(find_data(header).url)
    return inputs
