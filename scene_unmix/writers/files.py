"""Exports a result: which of its maps go to which files."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from scene_unmix.core.extras import require
from scene_unmix.core.files import SUFFIXES, format_of, local_output, refuse_existing, refuse_inputs, staged
from scene_unmix.core.notes import Notes
from scene_unmix.core.paths import Source, locate
from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.rasters import read_lookup
from scene_unmix.readers.envi_header import find_data, find_header
from scene_unmix.result.colours import Colours
from scene_unmix.result.edits import restated, without_figures
from scene_unmix.result.reconstruction import require_abundance
from scene_unmix.result.schema import MAPS
from scene_unmix.result.source import view_of, view_of_maps
from scene_unmix.result.view import Result
from scene_unmix.writers.gis import write_envi, write_geotiff
from scene_unmix.writers.maps import cleaned_cube, dominant_class, orthorectify
from scene_unmix.writers.netcdf import write_netcdf
from scene_unmix.writers.tables import write_cover

_DOMINANT, _CLEANED = "dominant_class", "reconstruction"
_LARGE_LIBRARY = 50
_WRITERS = {"geotiff": write_geotiff, "envi": write_envi, "netcdf": write_netcdf}
_RASTERS = "geotiff", "envi"
_NEEDS = {"geotiff": [("rasterio", "geo")], "netcdf": [("h5netcdf", "hdf"), ("h5py", "hdf")]}
_NO_COVER = "no_cover", "unmasked_composite", "extra_dimension"  # the codes of maps that cannot be summed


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
    view = view_of_maps(result) if isinstance(result, xr.Dataset) else view_of(result)
    file_format, path = _destination(output, file_format)
    names = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    _check_choice(view, names, file_format, spectra, colours)
    dated = view.is_series and file_format in _RASTERS
    stems = [f"{path.stem}_{label.replace(':', '')}" for label in view.labels] if dated else []
    groups = [_files_of(each, file_format) for each in list(map(path.with_stem, stems)) or [path]]
    targets, notes = [target for group in groups for target in group], Notes()
    sources = _source_files(view.attributes.scene_source, view.attributes.library_source)
    refuse_inputs(targets, [view.dataset.encoding.get("source", ""), *sources])
    with staged(targets, overwrite) as scratch:
        if file_format == "csv":
            write_cover(view, scratch / path.name, notes)
        else:
            if file_format in _RASTERS:
                names = names or _usual_maps(view, notes)
            else:
                view = _with_true_figures(view, notes)
            masked = file_format == "geotiff" and _needs_mask(view, names, notes)
            write = partial(write_geotiff, masked=True) if masked else _WRITERS[file_format]
            maps = _chosen_maps(view, [*names, "flags"] if masked else names, colours, scratch)
            maps = _on_the_map(_chosen_spectra(view, maps, spectra, notes), orthorectified, notes)
            for index, group in enumerate(groups):
                write(maps.isel(time=index) if dated else maps, scratch / group[0].name)
    if len(groups) > 1:
        notes.info("dated_files", f"Each of the {len(groups)} dates has a file, up to {groups[-1][0].name}.")
    return Exported(targets[0], notes.texts, tuple(group[0] for group in groups))


def check_export(output: Source, scene: str, library: str, overwrite: bool) -> None:
    """Raise now what exporting a result of these inputs would raise for its destination."""
    file_format, path = _destination(output, None)
    targets = _files_of(path, file_format)
    refuse_inputs(targets, _source_files(locate(scene).url, locate(library).url))
    refuse_existing(targets, overwrite)


def _destination(output: Source, file_format: str | None) -> tuple[str, Path]:
    path, file_format = local_output(output), file_format or format_of(output)
    if file_format not in SUFFIXES:
        raise InputError(
            f"Cannot tell the format of {path.name}; end it in .tif, .img, .nc or .csv, or pass --format"
        )
    for module, extra in _NEEDS.get(file_format, ()):
        require(module, extra, f"Writing {path.name}")
    return file_format, path


def _files_of(path: Path, file_format: str) -> list[Path]:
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


def _check_choice(
    result: Result, names: list[str], file_format: str, spectra: str, colours: Colours | None
) -> None:
    if spectra not in ("auto", "all", "found"):
        raise InputError(f"spectra must be auto, all or found, not {spectra!r}")
    if names and file_format == "csv":
        raise InputError(
            "A CSV file gets the table of areas and no maps: leave out --variable, or write .tif"
        )
    if (file_format == "csv" or _DOMINANT in names) and not result.has_cover:
        raise InputError("These maps hold no cover: keep class_fraction, or abundance, among them")
    known = [*result.map_names, _DOMINANT, _CLEANED]
    if not result.map_names:
        raise InputError("There is no map to export: keep the dimensions y and x")
    for name in names:
        if name in (_CLEANED, "abundance"):
            require_abundance(result, f"'{name}'")
        if name not in known:
            raise InputError(f"The result has no map '{name}'; choose from {', '.join(known)}")
        if name in (_DOMINANT, _CLEANED) and len(names) > 1 and file_format != "netcdf":
            raise InputError(f"'{name}' needs a raster to itself: export it alone, or to NetCDF")
    if colours and _DOMINANT not in names:
        raise InputError(f"Only the class raster has colours: add --variable {_DOMINANT}")


def _with_true_figures(result: Result, notes: Notes) -> Result:
    """Maps that are no cover, such as a median or a difference, are still maps: only their figures go."""
    has_figures = result.attributes.dates or result.attributes.composite or "pixels" in result.figures[0]
    try:
        return restated(result) if result.has_cover and has_figures else result
    except InputError as error:
        if error.code not in _NO_COVER:
            raise
        notes.info(error.code, f"The maps are written without figures that sum them up. {error}.")
        return without_figures(result)


def _usual_maps(result: Result, notes: Notes) -> list[str]:
    usual: list[str] = [name for name in ("abundance", "class_fraction") if name in result.map_names]
    if len(usual) > 1:
        text = "These are the spectra's abundances; `export --variable class_fraction` gives cover."
        notes.info("abundances", text)
    return usual[:1] or result.map_names


def _needs_mask(result: Result, names: list[str], notes: Notes) -> bool:
    """Maps of materials hide their flagged pixels, unless the flags are to be seen beside them."""
    of_materials = any(name in MAPS and MAPS[name].dim for name in names)
    if not (of_materials and result.has_flags) or "flags" in names:
        return False
    if {*result.dataset["flags"].dims} - {"time", "y", "x"}:  # A file has one mask, and not one a season.
        return False
    if result.figure("flagged_pixels").any():
        notes.info(
            "mask_band", "A mask band hides the flagged pixels in a GIS. Their values are still there."
        )
    return True


def _chosen_maps(result: Result, names: list[str], colours: Colours | None, scratch: Path) -> xr.Dataset:
    derived = {"flags": result.flags} if "flags" in names and result.has_cover else {}
    if _DOMINANT in names:
        derived[_DOMINANT] = dominant_class(result, colours)
    derived = {name: maps if result.is_series else maps[0] for name, maps in derived.items()}
    if _CLEANED in names:
        derived[_CLEANED] = cleaned_cube(result, scratch / "cleaned.zarr")
    return result.dataset.assign(derived)[names] if names else result.dataset


def _chosen_spectra(result: Result, maps: xr.Dataset, spectra: str, notes: Notes) -> xr.Dataset:
    total = maps.sizes.get("endmember", 0)
    if not total or spectra == "all" or (spectra == "auto" and total <= _LARGE_LIBRARY):
        return maps
    peaks = result.peaks
    if result.stated.peaks is None and result.has_abundance:
        peaks = result.dataset["abundance"].max(("y", "x")).fillna(0).transpose(..., "endmember").values
    if not 0 < len(found := np.flatnonzero(peaks.reshape(-1, total).any(axis=0))) < total:
        return maps
    text = f"Wrote the {len(found)} spectra that were found, of {total}; --spectra all writes the rest."
    notes.info("found_spectra", text)
    return maps.isel(endmember=found)


def _on_the_map(maps: xr.Dataset, orthorectified: bool, notes: Notes) -> xr.Dataset:
    if orthorectified and (lookup := read_lookup(maps)):
        maps = orthorectify(maps, lookup)
        text = "Orthorectified through the scene's lookup table; --sensor-geometry keeps the swath."
        notes.info("orthorectified", text)
    if (grid := Grid.of(maps)).transform is None:
        notes.info("no_map_grid", "The maps lie on no regular map grid, so the file has no transform.")
    elif grid.crs is None:
        notes.info("no_crs", "The scene names no coordinate system, so the file has none.")
    return maps
