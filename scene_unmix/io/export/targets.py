"""The files that an export writes, and those that it must leave alone."""

from contextlib import suppress
from pathlib import Path

import xarray as xr

from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.io.envi_header import find_data, find_header
from scene_unmix.io.export.endings import SUFFIXES
from scene_unmix.io.series.results import date_labels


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
