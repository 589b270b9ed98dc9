"""What was understood of a scene, a library or a result, as labelled lines."""

import math
import re
from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_labels
from scene_unmix.geo.old_grid import georeferencing
from scene_unmix.geo.rasters import LOOKUP
from scene_unmix.readers.scenes.formats.zarr_store import search_for_data
from scene_unmix.readers.scenes.reader import window_reader
from scene_unmix.result.old_cover import stated_cover
from scene_unmix.result.old_series import as_one, is_series
from scene_unmix.view.checks import checks, reasons_text

Summary = dict[str, str]
_WHOLE_VALUES = 2**23  # A scene up to this size is read in full.
_SAMPLE_SIDE, _SAMPLE_GRID = 24, 3
_LISTED = 12


def sample_spectra(scene: xr.DataArray) -> np.ndarray:
    """(pixel, band): all of a small scene, else a few windows spread over it."""
    reader = window_reader(scene)
    if scene.size <= _WHOLE_VALUES:
        return reader.read(slice(None), slice(None)).reshape(-1, reader.shape[2])
    starts = [
        sorted(
            {
                max(0, (2 * i + 1) * size // (2 * _SAMPLE_GRID) - _SAMPLE_SIDE // 2)
                for i in range(_SAMPLE_GRID)
            }
        )
        for size in reader.shape[:2]
    ]
    windows = [
        reader.read(slice(row, row + _SAMPLE_SIDE), slice(col, col + _SAMPLE_SIDE)).reshape(
            -1, reader.shape[2]
        )
        for row in starts[0]
        for col in starts[1]
    ]
    return np.concatenate(windows)


def summarise_scene(scene: xr.DataArray, sample: np.ndarray) -> Summary:
    attrs, (rows, cols, bands) = scene.attrs, scene.shape
    scope = "" if scene.size <= _WHOLE_VALUES else " (in a sample)"
    blank = 1 - np.isfinite(sample).any(axis=1).mean()
    share = f"{'over 99.9%' if 0.999 < blank < 1 else f'{blank:.1%}'} of pixels{scope}"
    if blank == 1 and scope:
        sample = search_for_data(window_reader(scene))
        share = (
            "most pixels: an even sample met no data, and a search found some"
            if len(sample)
            else "unknown: a sample and a short search met no data, but not every pixel was read"
        )
    valid = np.isfinite(sample)
    lines = {
        "scene": attrs["source"],
        "format": f"{attrs['format']}, stored as {attrs.get('stored_type', 'float32')}",
        "size": f"{rows} rows x {cols} columns x {bands} bands ({scene.nbytes / 1e6:,.1f} MB as float32)",
        **({"sensor": attrs["sensor"]} if "sensor" in attrs else {}),
        **_band_names(scene),
        "wavelengths": _wavelengths(scene),
    }
    good = scene["good_band"].values if "good_band" in scene.coords else np.ones(bands, bool)
    if not good.all():
        lines["bad bands"] = _band_list(~good)
    if valid.any() and not valid.any(axis=0).all():
        lines["empty bands"] = _band_list(~valid.any(axis=0)) + scope
    if "stored_scale" in attrs:
        lines["scale"] = _scale(attrs["stored_scale"], attrs.get("stored_offset", 0))
    else:
        lines["scale"] = "not stated; it is judged against the library, or set with --scene-scale"
    if "units" in attrs:
        lines["units"] = attrs["units"]
    lines["values"] = _values(sample[:, good]) + scope
    fills = ", ".join(f"{value:g}" for value in attrs.get("stored_nodata", ()))
    lines["no data"] = share + f"; fill value {fills}" * bool(fills)
    return lines | {"geometry": attrs["geometry"]} | _map(scene) | _notes(attrs)


def summarise_library(library: xr.DataArray) -> Summary:
    values = library.values
    lines = {
        "library": str(library.attrs.get("source")),
        "format": str(library.attrs.get("format")),
        "size": f"{library.sizes['endmember']} spectra x {library.sizes['band']} bands",
        **_band_names(library),
        "wavelengths": _wavelengths(library),
        "scale": "reflectance from 0 to 1" if library.attrs.get("scale_known") else "not stated",
        "values": _values(values),
        "no data": f"{np.isnan(values).any(axis=1).sum()} spectra have gaps",
        "names": _some(list(library["endmember"].values)),
    }
    if "class" in library.coords:
        lines["classes"] = _some(
            [f"{name} ({n})" for name, n in Counter(library["class"].values).most_common()]
        )
    if library.attrs.get("format") == "builtin":
        lines["credit"] = "earthlib, by Christopher Anderson (MIT licence); water is modelled"
    return lines | _notes(library.attrs)


def summarise_result(result: xr.Dataset, source: str) -> Summary:
    attrs, sizes = result.attrs, result.sizes
    lines = {
        "result": source,
        "scene": attrs.get("scene_source", ""),
        "library": attrs.get("library_source", ""),
        "size": f"{sizes['y']} rows x {sizes['x']} columns x {sizes['endmember']} spectra",
        "dates": _some(date_labels(result["time"].values)) if is_series(result) else "",
        **_verdict(result),
        "variables": ", ".join(sorted(map(str, result.data_vars))),
        "converged": ("yes" if attrs.get("converged", True) else "no")
        + f", {attrs.get('rounds')} rounds" * bool(attrs.get("rounds")),
        "settings": ", ".join(
            f"{key} {attrs[key]}" for key in ("model", "regularizer", "stripes") if key in attrs
        ),
    }
    if "results" in attrs:
        lines["joined from"] = _some(attrs["results"])
    elif "source" in result.encoding:
        lines["chunk files"] = _chunk_files(result)
    if "band" in sizes:
        lines["bands used"] = f"{sizes['band']}; wavelengths {_wavelengths(result)}"
    if "mean_abundance" in result:
        pooled = as_one(result) if is_series(result) else result
        means, names = pooled["mean_abundance"].values, result["endmember"].values
        lines["mean abundance"] = _some(
            [f"{names[i]} {means[i]:.3g}" for i in np.argsort(-means) if means[i] > 0]
        )
    return {key: text for key, text in (lines | _map(result) | _notes(attrs)).items() if text}


def _verdict(result: xr.Dataset) -> Summary:
    """The cover and the warnings, where the result states its cover; one of format 1 does not."""
    cover = stated_cover(result)
    if cover is None:
        return {}
    return {
        "cover": _some([f"{cover.names[i]} {cover.shares[i]:.1%}" for i in cover.ranked]),
        "flagged": f"{cover.flagged:,} of {cover.with_data:,} pixels"
        + f": {reasons_text(cover)}" * bool(cover.flagged),
        "warnings": "\n".join(item.text for item in checks(result, cover) if item.warning) or "none",
    }


def _scale(scale: float, offset: float) -> str:
    steps = [f"divided by {scale:g}"] * (scale != 1)
    steps += [f"{'less' if offset < 0 else 'plus'} {abs(offset):g}"] * (offset != 0)
    return "reflectance from 0 to 1" + f", the stored values {', '.join(steps)}" * bool(steps)


def _band_names(data: xr.DataArray) -> Summary:
    return {"band names": _some(list(data["band_name"].values))} if "band_name" in data.coords else {}


def _chunk_files(result: xr.Dataset) -> str:
    if "chunk_files" not in result.encoding:
        return "not checked, since a copy or a result of format 1 has no inventory of them"
    seen, total = result.encoding["chunk_files"]
    if seen == total:
        return f"all {total:,} are there"
    return f"{seen:,} of {total:,} were looked for and are there; the others are checked as they are read"


def _wavelengths(data: xr.DataArray | xr.Dataset) -> str:
    if "wavelength" not in data.coords:
        return f"unknown, so bands are matched by {'name, or else ' * ('band_name' in data.coords)}position"
    centres = data["wavelength"].values
    text = f"{centres.min():.1f} to {centres.max():.1f} nm" + ", not in order" * bool(
        np.any(np.diff(centres) <= 0)
    )
    if "fwhm" in data.coords:
        text += f"; FWHM {np.nanmin(data['fwhm'].values):.1f} to {np.nanmax(data['fwhm'].values):.1f} nm"
    return text


def _values(values: np.ndarray) -> str:
    values = values[np.isfinite(values)]
    if not values.size:
        return "none"
    return f"{values.min():.4g} to {values.max():.4g}, median {np.median(values):.4g}"


def _band_list(flags: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    runs = [f"{start}-{stop - 1}" if stop > start + 1 else str(start) for start, stop in edges]
    return f"{flags.sum()}: {_some(runs)} (counted from 0)"


def _some(items: list[Any]) -> str:
    return ", ".join(map(str, items[:_LISTED])) + f" and {len(items) - _LISTED} more" * (len(items) > _LISTED)


def _map(data: xr.DataArray | xr.Dataset) -> Summary:
    if LOOKUP in data.coords:
        attrs = data[LOOKUP].attrs
        rows, cols = attrs["map_shape"]
        return {"CRS": f"{_crs_name(attrs.get('crs_wkt'))}, through a lookup table of {rows} x {cols} cells"}
    wkt, transform = georeferencing(data)
    lines = {"CRS": _crs_name(wkt)}
    if transform:
        x, x_col, x_row, y, y_col, y_row = transform
        lines["grid"] = (
            f"pixels of {math.hypot(x_col, y_col):.6g} x {math.hypot(x_row, y_row):.6g}, "
            f"first corner at ({x:.10g}, {y:.10g})"
        ) + f", rotated {math.degrees(math.atan2(y_col, x_col)):.6g} degrees" * bool(y_col)
    return lines


def _crs_name(wkt: str | None) -> str:
    name = re.search(r'"([^"]*)"', wkt or "")
    code = re.search(r'"EPSG",\s*"?(\d+)"?\]\]\s*$', wkt or "")
    return (name[1] if name else "none") + (f" (EPSG:{code[1]})" if code else "")


def _notes(attrs: dict[Any, Any]) -> Summary:
    return {"notes": "\n".join(attrs["notes"])} if attrs.get("notes") else {}
