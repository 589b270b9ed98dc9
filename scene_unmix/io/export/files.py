"""`export_result`: which maps go to which files."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.extras import require
from scene_unmix.io.envi_header import find_data, find_header
from scene_unmix.io.export.areas import write_areas
from scene_unmix.io.export.derived import CLEANED, DOMINANT, cleaned_cube, dominant_class
from scene_unmix.io.export.endings import SUFFIXES, format_of
from scene_unmix.io.export.envi import write_envi
from scene_unmix.io.export.geotiff import write_geotiff
from scene_unmix.io.export.maps import found_spectra, map_names, orthorectify
from scene_unmix.io.export.netcdf import write_netcdf
from scene_unmix.io.files.paths import Source, locate
from scene_unmix.io.files.staging import local_output, refuse_existing, refuse_inputs, staged
from scene_unmix.io.geo.georef import georeferencing
from scene_unmix.io.geo.ground import pixel_areas
from scene_unmix.io.geo.lookup import read_lookup
from scene_unmix.io.results.colours import Colours
from scene_unmix.io.results.opening import open_result

LARGE_LIBRARY = 50
_WRITERS = {"geotiff": write_geotiff, "envi": write_envi, "netcdf": write_netcdf, "csv": write_areas}
_NEEDS = {"geotiff": [("rasterio", "geo")], "netcdf": [("h5netcdf", "hdf"), ("h5py", "hdf")]}


@dataclass(frozen=True)
class Exported:
    path: Path
    notes: list[str]


def export_result(
    result: xr.Dataset | Source,
    output: Source,
    *,
    file_format: str | None = None,
    variables: Sequence[str] | str = (),
    spectra: str = "auto",
    colours: Colours | None = None,
    orthorectified: bool = True,
    overwrite: bool = False,
) -> Exported:
    """Write a result's maps as GeoTIFF, ENVI or NetCDF, or its table of areas as CSV.

    Args:
        result: A result, or the path of one.
        output: A local file, which ends in .tif, .img, .nc or .csv unless `file_format` is given.
        file_format: "geotiff", "envi", "netcdf" or "csv".
        variables: Maps of the result, "dominant_class", or "reconstruction" for the cleaned cube. Without
            any, a raster gets the abundances and NetCDF gets everything.
        spectra: Whose maps to write: "all", "found", or "auto", which is "found" for a large library.
        colours: For "dominant_class", such as {"water": "#1f6fd0"}.
        orthorectified: False keeps an EMIT result in the sensor's geometry.
        overwrite: Replace an existing file.
    """
    result = result if isinstance(result, xr.Dataset) else open_result(result)
    file_format, targets = _destination(output, file_format, _inputs(result))
    names = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    _check_choice(result, names, file_format, spectra, colours)
    notes: list[str] = []
    with staged(targets, overwrite) as scratch:
        if file_format == "csv":
            maps = result
            if pixel_areas(result) is None:
                notes.append("The result lies on no map grid, so areas are in pixels only.")
        else:
            if not names and file_format != "netcdf":
                names = ["abundance"]
                if "class_fraction" in result:
                    notes.append(
                        "These are the spectra's abundances; `export --variable class_fraction` gives cover."
                    )
            maps = _chosen_maps(result, names, colours, scratch)
            maps = _on_the_map(_chosen_spectra(result, maps, spectra, notes), orthorectified, notes)
        _WRITERS[file_format](maps, scratch / targets[0].name)
    return Exported(targets[0], notes)


def check_export(output: Source, scene: str, library: str, overwrite: bool) -> None:
    """Raise now what exporting a result of these inputs would raise for its destination."""
    _, targets = _destination(output, None, _source_files(locate(scene).url, locate(library).url))
    refuse_existing(targets, overwrite)


def _destination(output: Source, file_format: str | None, inputs: list[str]) -> tuple[str, list[Path]]:
    path, file_format = local_output(output), file_format or format_of(output)
    if file_format not in _WRITERS:
        raise InputError(
            f"Cannot tell the format of {path.name}; end it in .tif, .img, .nc or .csv, or pass --format"
        )
    for module, extra in _NEEDS.get(file_format, ()):
        require(module, extra, f"Writing {path.name}")
    targets = _targets(path, file_format)
    refuse_inputs(targets, inputs)
    return file_format, targets


def _check_choice(
    result: xr.Dataset, names: list[str], file_format: str, spectra: str, colours: Colours | None
) -> None:
    if spectra not in ("auto", "all", "found"):
        raise InputError(f"spectra must be auto, all or found, not {spectra!r}")
    if names and file_format == "csv":
        raise InputError(
            "A CSV file gets the table of areas and no maps: leave out --variable, or write .tif"
        )
    known = [*map_names(result), DOMINANT, CLEANED]
    for name in names:
        if name not in known:
            raise InputError(f"The result has no map '{name}'; choose from {', '.join(known)}")
        if name in (DOMINANT, CLEANED) and len(names) > 1 and file_format != "netcdf":
            raise InputError(f"'{name}' needs a raster to itself: export it alone, or to NetCDF")
    if colours and DOMINANT not in names:
        raise InputError(f"Only the class raster has colours: add --variable {DOMINANT}")


def _chosen_maps(result: xr.Dataset, names: list[str], colours: Colours | None, scratch: Path) -> xr.Dataset:
    derived = {}
    if DOMINANT in names:
        derived[DOMINANT] = dominant_class(result, colours).variable
    if CLEANED in names:
        derived[CLEANED] = cleaned_cube(result, scratch / "cleaned.zarr").variable
    return result.assign(derived)[names] if names else result


def _chosen_spectra(result: xr.Dataset, maps: xr.Dataset, spectra: str, notes: list[str]) -> xr.Dataset:
    total = maps.sizes.get("endmember", 0)
    if total and (spectra == "found" or (spectra == "auto" and total > LARGE_LIBRARY)):
        found = found_spectra(result)
        if 0 < len(found) < total:
            maps = maps.isel(endmember=found)
            notes.append(
                f"Wrote the {len(found)} spectra that were found, of {total}; --spectra all writes the rest."
            )
    return maps


def _on_the_map(maps: xr.Dataset, orthorectified: bool, notes: list[str]) -> xr.Dataset:
    if orthorectified and (lookup := read_lookup(maps)):
        maps = orthorectify(maps, lookup)
        notes.append("Orthorectified through the scene's lookup table; --sensor-geometry keeps the swath.")
    wkt, transform = georeferencing(maps)
    if transform is None:
        notes.append("The maps lie on no regular map grid, so the file has no transform.")
    elif wkt is None:
        notes.append("The scene names no coordinate system, so the file has none.")
    return maps


def _targets(path: Path, file_format: str) -> list[Path]:
    """The file, and the sidecars that would give a GIS an older file's names and overviews."""
    sidecars = [".aux.xml", ".ovr"] if file_format != "csv" else []
    headers = []
    if file_format == "envi":
        if path.suffix.lower() == ".hdr":
            path = path.with_suffix("" if Path(path.stem).suffix in SUFFIXES["envi"] else ".img")
        headers, sidecars = [path.with_suffix(".hdr")], [*sidecars, ".hdr"]
    targets = list(dict.fromkeys([path, *headers, *(path.with_name(path.name + end) for end in sidecars)]))
    for target in targets:
        if target.is_dir():
            raise OutputExistsError(f"{target} is a folder, so it is never replaced; choose another name")
    return targets


def _inputs(result: xr.Dataset) -> list[str]:
    sources = [str(result.attrs.get(key, "")) for key in ("scene_source", "library_source")]
    return [result.encoding.get("source", ""), *_source_files(*sources)]


def _source_files(scene: str, library: str) -> list[str]:
    # An ENVI library keeps its classes in a table of the same name.
    inputs = [str(Path(library).with_suffix(".csv"))] if Path(library).is_file() else []
    for source in scene, library:
        if Path(source).is_absolute():
            inputs.append(source)
            if Path(source).is_file() and (header := find_header(source)):
                inputs.append(header.url)
                with suppress(InputError):
                    inputs.append(find_data(header).url)
    return inputs
