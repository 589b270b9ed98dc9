"""A scene, a library, a result or a finished run, as labelled lines for the terminal."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.notes import Level, Notes
from scene_unmix.core.text import aligned, listing, printable
from scene_unmix.geo.crs import parse_crs
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.rasters import LOOKUP
from scene_unmix.readers.scenes.formats.zarr_store import search_for_data
from scene_unmix.readers.scenes.reader import window_reader
from scene_unmix.result.cover import Area, Cover, covers_of, stated_cover
from scene_unmix.result.view import Result
from scene_unmix.view.checks import checks, misfit, reasons_text

Lines = dict[str, str]  # by their labels

WHOLE_VALUES = 2**23  # A scene up to this size is read in full.
_SAMPLE_SIDE, _SAMPLE_GRID = 24, 3
_MOST_LISTED, _MOST_ROWS, _MOST_DATES, _DATED_CLASSES = 12, 10, 24, 5
_LONGEST_NAME = 48
_SHOWN = "flagged", "known_error"  # the notes that have a line of their own


def sample_spectra(scene: xr.DataArray) -> np.ndarray:
    """(pixel, band): all of a small scene, else a few windows spread over it."""
    reader = window_reader(scene)
    rows, cols, bands = reader.shape
    if scene.size <= WHOLE_VALUES:
        return reader.read(slice(None), slice(None)).reshape(-1, bands)
    windows = product(_spread_spans(rows), _spread_spans(cols))
    return np.concatenate([reader.read(*window).reshape(-1, bands) for window in windows])


def summarise_scene(scene: xr.DataArray, sample: np.ndarray) -> Lines:
    attrs, (rows, cols, bands) = scene.attrs, scene.shape
    scope = "" if scene.size <= WHOLE_VALUES else " (in a sample)"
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


def summarise_library(library: xr.DataArray) -> Lines:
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
        "names": _some(library["endmember"].values),
    }
    if "class" in library.coords:
        sizes = Counter(library["class"].values).most_common()
        lines["classes"] = _some([f"{name} ({size})" for name, size in sizes])
    if library.attrs.get("format") == "builtin":
        lines["credit"] = "earthlib, by Christopher Anderson (MIT licence); water is modelled"
    return lines | _notes(library.attrs)


def summarise_result(result: Result, source: str) -> Lines:
    data, made = result.dataset, result.attributes
    settings = {"model": made.model, "regularizer": made.regularizer, "stripes": made.stripes}
    lines = {
        "result": source,
        "scene": made.scene_source,
        "library": made.library_source,
        "size": "{y} rows x {x} columns x {endmember} spectra".format_map(data.sizes),
        "dates": _some(result.labels) if result.is_series else "",
        **_verdict(result),
        "variables": ", ".join(sorted(map(str, data.data_vars))),
        "converged": ("yes" if result.converged else "no")
        + f", {result.rounds} rounds" * bool(result.rounds),
        "settings": ", ".join(f"{name} {value}" for name, value in settings.items() if value),
    }
    if made.results:
        lines["joined from"] = _some(made.results)
    elif "source" in data.encoding:
        lines["chunk files"] = _chunk_files(data)
    if "band" in data.sizes:
        lines["bands used"] = f"{data.sizes['band']}; wavelengths {_wavelengths(data)}"
    if "mean_abundance" in result.stated.sums:
        means, names = result.stated.mean("mean_abundance"), data["endmember"].values
        ranked = [f"{names[i]} {means[i]:.3g}" for i in np.argsort(-means) if means[i] > 0]
        lines["mean abundance"] = _some(ranked)
    return {key: text for key, text in (lines | _map(data) | _notes(data.attrs)).items() if text}


def summarise_run(result: Result, notes: Notes) -> list[tuple[str, str]]:
    """What `run` ends with: the cover first, and then how far to trust it. A label may come twice."""
    cover, covers = covers_of(result)
    said = [("Cover", _dates(result, cover, covers) if result.is_series else _areas(cover, result.is_table))]
    said += [("Accuracy", note.text) for note in notes if note.code == "known_error"]
    if cover.flagged:
        said.append(("Flagged", _flagged(cover, "rows" if result.is_table else "pixels")))
    said.append(("Fit", _fit(result)))
    said += [("Note", note.text) for note in notes if note.level != Level.DOUBT and note.code not in _SHOWN]
    # In full they are further up, where a long log may have hidden them.
    titles = dict.fromkeys(note.title for note in notes if note.level == Level.DOUBT)
    return [*said, ("Warnings", "; ".join(titles) + " (see above)" if titles else "none")]


def clear_text(share: float, hazy: bool) -> str:
    return "hazy, " * bool(hazy) + f"{share:.0%}"


def area_cells(cover: Cover, area: Area) -> tuple[str, str, str]:
    """Its cover, which is blank for pixels that count apart; its share of the scene; and its area."""
    share = "" if area.cover is None else f"{area.cover:.1%}"
    return share, f"{area.extent / cover.extent:.1%}", cover.area_text(area.extent)


def date_cells(series: Result, covers: Sequence[Cover], shown: Sequence[int]) -> list[list[str]]:
    """For each date its label, its clear share, and the cover of the classes at the positions `shown`."""
    return [
        [label, clear_text(cover.clear / cover.pixels, hazy)]
        + [f"{cover.shares[i]:.1%}" if cover.clear else "" for i in shown]
        for label, cover, hazy in zip(series.labels, covers, series.figure("hazy"), strict=True)
    ]


def _spread_spans(size: int) -> list[slice]:
    centres = ((2 * i + 1) * size // (2 * _SAMPLE_GRID) for i in range(_SAMPLE_GRID))
    starts = sorted({max(0, centre - _SAMPLE_SIDE // 2) for centre in centres})
    return [slice(start, start + _SAMPLE_SIDE) for start in starts]


def _verdict(result: Result) -> Lines:
    """The cover and the warnings, where the result states its cover; one of format 1 does not."""
    cover = stated_cover(result)
    if cover is None:
        return {}
    doubts = [note.text for note in checks(result, cover) if note.level == Level.DOUBT]
    return {
        "cover": _some([f"{cover.names[i]} {cover.shares[i]:.1%}" for i in cover.ranked]),
        "flagged": _flagged(cover, "pixels"),
        "warnings": "\n".join(doubts) or "none",
    }


def _flagged(cover: Cover, unit: str) -> str:
    reasons = f": {reasons_text(cover)}" if cover.flagged else ""
    return f"{cover.flagged:,} of {cover.with_data:,} {unit}{reasons}"


def _areas(cover: Cover, of_rows: bool) -> str:
    """The rows of a table of spectra have no area."""
    kind = "class" if cover.dim == "class" else "material"
    cells = [[f"{kind} ({len(cover.ranked):,} found of {len(cover.names):,})", "cover", "of scene", "area"]]
    for area in cover.areas(cover.ranked[:_MOST_ROWS]):
        cells.append([printable(area.name)[:_LONGEST_NAME], *area_cells(cover, area)])
    if of_rows:
        return aligned([row[:2] for row in cells if row[1]]) + f"\n(the mean of {cover.clear:,} rows)"
    return aligned([*cells, ["Scene", "", "100.0%", cover.area_text(cover.extent)]])


def _dates(series: Result, whole: Cover, covers: Sequence[Cover]) -> str:
    """The latest dates by the largest classes."""
    shown, empty = whole.ranked[:_DATED_CLASSES], sum(not cover.with_data for cover in covers)
    title = f"date ({len(covers):,}{f', {empty:,} empty' * bool(empty)})"
    titles = [title, "clear", *(printable(whole.names[i])[: _LONGEST_NAME // 3] for i in shown)]
    cut = len(covers) > _MOST_DATES or len(whole.ranked) > len(shown)
    table = aligned([titles, *date_cells(series, covers, shown)[-_MOST_DATES:]])
    return table + "\n`scene-unmix areas` lists every date and class." * cut


def _fit(result: Result) -> str:
    tally, noise = result.stated, result.attributes.sensor_noise
    rmse = np.nan_to_num(tally.mean("rmse"))
    first, second = [f"residual RMSE {rmse:.3g}"], []
    if noise:  # The fit takes up some of the noise, so the residual may be the smaller.
        first[0] += f", sensor noise {noise:.3g}" if noise < rmse else ", no more than the sensor noise"
    if rounds := result.rounds:
        ending = "converged in" if result.converged else "not converged after"
        first.append(f"{ending} {rounds} round{'s' * (rounds != 1)}")
    if (share := misfit(result)) is not None:
        second.append(f"the library misses {share:.1%} of the signal")
    if "outlier_share" in tally.sums and (outliers := tally.mean("outlier_share")) >= 0.0005:
        second.append(f"{outliers:.1%} of the values are outliers")
    return f"{'; '.join(first)}\n{'; '.join(second)}".rstrip()


def _scale(scale: float, offset: float) -> str:
    steps = [f"divided by {scale:g}"] * (scale != 1)
    steps += [f"{'less' if offset < 0 else 'plus'} {abs(offset):g}"] * (offset != 0)
    return "reflectance from 0 to 1" + f", the stored values {', '.join(steps)}" * bool(steps)


def _band_names(data: xr.DataArray) -> Lines:
    return {"band names": _some(data["band_name"].values)} if "band_name" in data.coords else {}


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
    order = ", not in order" if np.any(np.diff(centres) <= 0) else ""
    text = f"{centres.min():.1f} to {centres.max():.1f} nm{order}"
    if "fwhm" in data.coords:
        text += f"; FWHM {np.nanmin(data['fwhm'].values):.1f} to {np.nanmax(data['fwhm'].values):.1f} nm"
    return text


def _values(values: np.ndarray) -> str:
    known = values[np.isfinite(values)]
    return f"{known.min():.4g} to {known.max():.4g}, median {np.median(known):.4g}" if known.size else "none"


def _band_list(flags: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    runs = [f"{start}-{stop - 1}" if stop > start + 1 else str(start) for start, stop in edges]
    return f"{flags.sum()}: {_some(runs)} (counted from 0)"


def _some(items: Iterable[Any]) -> str:
    return listing([str(item) for item in items], _MOST_LISTED)


def _map(data: xr.DataArray | xr.Dataset) -> Lines:
    if LOOKUP in data.coords:
        attrs = data[LOOKUP].attrs
        rows, cols = attrs["map_shape"]
        return {"CRS": f"{_crs_name(attrs.get('crs_wkt'))}, through a lookup table of {rows} x {cols} cells"}
    grid = Grid.of(data)
    lines = {"CRS": _crs_name(grid.crs)}
    if grid.transform:
        x, x_col, x_row, y, y_col, y_row = grid.transform.to_gdal()
        lines["grid"] = (
            f"pixels of {math.hypot(x_col, y_col):.6g} x {math.hypot(x_row, y_row):.6g}, "
            f"first corner at ({x:.10g}, {y:.10g})"
        ) + f", rotated {math.degrees(math.atan2(y_col, x_col)):.6g} degrees" * bool(y_col)
    return lines


def _crs_name(wkt: str | None) -> str:
    if not (crs := parse_crs(wkt)):
        return "unknown" if wkt else "none"
    # The code as it is stated, where `to_epsg` would search for a like one.
    code = (crs.source_crs if crs.is_bound else crs).to_json_dict().get("id", {})
    return crs.name + (f" (EPSG:{code['code']})" if code.get("authority") == "EPSG" else "")


def _notes(attrs: dict[Any, Any]) -> Lines:
    return {"notes": "\n".join(attrs["notes"])} if attrs.get("notes") else {}
