"""`export_result`: which maps go to which files."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from scene_unmix.core.dates import date_labels
from scene_unmix.core.extras import require
from scene_unmix.core.files import SUFFIXES, format_of, local_output, refuse_existing, refuse_inputs, staged
from scene_unmix.core.paths import Source, locate
from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.geo.old_grid import georeferencing, pixel_areas
from scene_unmix.geo.rasters import read_lookup
from scene_unmix.readers.envi_header import find_data, find_header
from scene_unmix.result.colours import Colours
from scene_unmix.result.old_cover import flags_of, holds_cover, map_names
from scene_unmix.result.old_editing import repaired, restated
from scene_unmix.result.old_series import is_series
from scene_unmix.result.reconstruction import require_abundance
from scene_unmix.result.source import open_result
from scene_unmix.result.view import Result
from scene_unmix.writers.gis import write_envi, write_geotiff
from scene_unmix.writers.maps import (
    CLEANED,
    DOMINANT,
    cleaned_cube,
    dominant_class,
    found_spectra,
    orthorectify,
)
from scene_unmix.writers.netcdf import write_netcdf
from scene_unmix.writers.tables import write_areas, write_fractions


def dated_paths(path: Path, series: xr.Dataset) -> list[Path]:
    labels = date_labels(series["time"].values)
    return [path.with_stem(f"{path.stem}_{label.replace(':', '')}") for label in labels]


def files_of(path: Path, file_format: str) -> list[Path]:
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


def inputs_of(result: xr.Dataset) -> list[str]:
    sources = [str(result.attrs.get(key, "")) for key in ("scene_source", "library_source")]
    return [result.encoding.get("source", ""), *source_files(*sources)]


def source_files(scene: str, library: str) -> list[str]:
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


LARGE_LIBRARY = 50
_WRITERS = {
    "geotiff": write_geotiff,
    "envi": write_envi,
    "netcdf": write_netcdf,
    "csv": lambda maps, path: (write_fractions if Result(maps).is_table else write_areas)(Result(maps), path),
}
_RASTERS = "geotiff", "envi"
_NEEDS = {"geotiff": [("rasterio", "geo")], "netcdf": [("h5netcdf", "hdf"), ("h5py", "hdf")]}


@dataclass(frozen=True)
class Exported:
    path: Path  # for the rasters of a series, the first date's
    notes: list[str]
    paths: tuple[Path, ...] = ()  # all of them


def export_result(
    result: xr.Dataset | xr.DataArray | Source,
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
        result: A result, one of its maps, or the path of a result or of a batch's folder.
        output: A local file, which ends in .tif, .img, .nc or .csv unless `file_format` is given. A series
            gives a raster for each date, which is added to the name.
        file_format: "geotiff", "envi", "netcdf" or "csv".
        variables: Maps of the result, "dominant_class", or "reconstruction" for the cleaned cube. Without
            any, NetCDF gets everything, and a raster the abundances, or the cover if there are none.
        spectra: Whose maps to write: "all", "found", or "auto", which is "found" for a large library.
        colours: For "dominant_class", such as {"water": "#1f6fd0"}.
        orthorectified: False keeps an EMIT result in the sensor's geometry.
        overwrite: Replace an existing file.
    """
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "map")
    result = repaired(result) if isinstance(result, xr.Dataset) else open_result(result)
    file_format, path = _destination(output, file_format)
    names = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    _check_choice(result, names, file_format, spectra, colours)
    dated = is_series(result) and file_format in _RASTERS
    groups = [files_of(each, file_format) for each in (dated_paths(path, result) if dated else [path])]
    targets = [target for group in groups for target in group]
    notes: list[str] = []
    refuse_inputs(targets, inputs_of(result))
    with staged(targets, overwrite) as scratch:
        if file_format in _RASTERS:
            names = names or _usual_maps(result, notes)
        elif holds_cover(result) and "pixels" in {*result.attrs, *result}:
            result = restated(result)
        if file_format == "csv":
            maps = result
            if pixel_areas(result) is None and not Result(result).is_table:
                notes.append("The result lies on no map grid, so areas are in pixels only.")
        else:
            maps = _chosen_maps(result, names, colours, scratch)
            maps = _on_the_map(_chosen_spectra(result, maps, spectra, notes), orthorectified, notes)
        for index, group in enumerate(groups):
            _WRITERS[file_format](maps.isel(time=index) if dated else maps, scratch / group[0].name)
    if len(groups) > 1:
        notes.append(f"Each of the {len(groups)} dates has a file, up to {groups[-1][0].name}.")
    return Exported(targets[0], notes, tuple(group[0] for group in groups))


def check_export(output: Source, scene: str, library: str, overwrite: bool) -> None:
    """Raise now what exporting a result of these inputs would raise for its destination."""
    file_format, path = _destination(output, None)
    targets = files_of(path, file_format)
    refuse_inputs(targets, source_files(locate(scene).url, locate(library).url))
    refuse_existing(targets, overwrite)


def _destination(output: Source, file_format: str | None) -> tuple[str, Path]:
    path, file_format = local_output(output), file_format or format_of(output)
    if file_format not in _WRITERS:
        raise InputError(
            f"Cannot tell the format of {path.name}; end it in .tif, .img, .nc or .csv, or pass --format"
        )
    for module, extra in _NEEDS.get(file_format, ()):
        require(module, extra, f"Writing {path.name}")
    return file_format, path


def _check_choice(
    result: xr.Dataset, names: list[str], file_format: str, spectra: str, colours: Colours | None
) -> None:
    if spectra not in ("auto", "all", "found"):
        raise InputError(f"spectra must be auto, all or found, not {spectra!r}")
    if names and file_format == "csv":
        raise InputError(
            "A CSV file gets the table of areas and no maps: leave out --variable, or write .tif"
        )
    if (file_format == "csv" or DOMINANT in names) and not holds_cover(result):
        raise InputError("These maps hold no cover: keep class_fraction, or abundance, among them")
    known = [*map_names(result), DOMINANT, CLEANED]
    if not map_names(result):
        raise InputError("There is no map to export: keep the dimensions y and x")
    for name in names:
        if name in (CLEANED, "abundance"):
            require_abundance(result, f"'{name}'")
        if name not in known:
            raise InputError(f"The result has no map '{name}'; choose from {', '.join(known)}")
        if name in (DOMINANT, CLEANED) and len(names) > 1 and file_format != "netcdf":
            raise InputError(f"'{name}' needs a raster to itself: export it alone, or to NetCDF")
    if colours and DOMINANT not in names:
        raise InputError(f"Only the class raster has colours: add --variable {DOMINANT}")


def _usual_maps(result: xr.Dataset, notes: list[str]) -> list[str]:
    if "abundance" in result and "class_fraction" in result:
        notes.append("These are the spectra's abundances; `export --variable class_fraction` gives cover.")
    return [name for name in ("abundance", "class_fraction") if name in result][:1] or map_names(result)


def _chosen_maps(result: xr.Dataset, names: list[str], colours: Colours | None, scratch: Path) -> xr.Dataset:
    derived = {"flags": flags_of(result)} if "flags" in names and holds_cover(result) else {}
    if DOMINANT in names:
        derived[DOMINANT] = dominant_class(result, colours).variable
    if CLEANED in names:
        derived[CLEANED] = cleaned_cube(result, scratch / "cleaned.zarr").variable
    return result.assign(derived)[names] if names else result


def _chosen_spectra(result: xr.Dataset, maps: xr.Dataset, spectra: str, notes: list[str]) -> xr.Dataset:
    total = maps.sizes.get("endmember", 0)
    if (
        total
        and {"peak_abundance", "abundance"} & result.keys()
        and (spectra == "found" or (spectra == "auto" and total > LARGE_LIBRARY))
    ):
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
