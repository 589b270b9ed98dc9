"""What the names and attributes around an array say of it: CF conventions, and ENVI's keys."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.products.entry import Convention
from scene_unmix.io.products.table import CONVENTIONS
from scene_unmix.io.scenes.arrays.entries import (
    Entries,
    Entry,
    choose_variable,
    decoded,
    find_axes,
    leaf,
    listing,
    named,
    numbers,
    plain,
)
from scene_unmix.io.scenes.arrays.planes import choose_planes, image_planes, is_plane, stack_planes
from scene_unmix.io.scenes.meaning import quality
from scene_unmix.io.scenes.meaning.acquisition import time_coordinate
from scene_unmix.io.scenes.meaning.grid import read_coords
from scene_unmix.io.scenes.product import Product, Request
from scene_unmix.io.sensors import band_key
from scene_unmix.io.wavelengths import (
    FWHM,
    WAVELENGTH,
    WAVELENGTH_UNIT,
    from_band_names,
    tag_key,
    to_nanometres,
)

_GOOD = r"good_bands?|good_wavelengths|bbl"
_FILL_KEYS = ("_fillvalue", "missing_value", "fill_value", "nodata", "nodatavals", "data_ignore_value")


def describe(
    entries: Entries, attrs: Mapping[str, Any], request: Request, form: str, where: object
) -> Product:
    """Find the scene among `entries`. `attrs` are those of the whole file."""
    if "format_version" in attrs and "abundance" in entries and request.variable is None:
        raise InputError(f"{where} is an unmixing result, not a scene")
    entry, planes = _find_scene(entries, request, form == "memory", where)
    if not entry.numeric:
        raise InputError(f"{where} holds {entry.dtype} values, where a scene needs real numbers")
    tags = {re.sub(r"\s+", "_", key.lower()): value for key, value in {**attrs, **entry.attrs}.items()}
    counts = [max(found.shape, default=1) for found in named(entries, WAVELENGTH) if found.rank == 1]
    counts += [len(numbers(value)) for key, value in tags.items() if re.fullmatch(WAVELENGTH, key)]
    axes = find_axes(entry, request, request.band_count or next(iter(counts), None), where)
    product = Product(entry.cube(axes), form, stored_type=entry.dtype.name)
    product.labels = _single_values(entries) | tags | time_coordinate(entries)
    if "open_options" in tags:  # A scene that was opened before
        product.notes += tags.get("notes", [])
    fills = [(key, float(fill)) for key in _FILL_KEYS for fill in numbers(tags.get(key))]
    # xarray gives every float array a _FillValue of NaN, so that one says nothing.
    product.fill = tuple(fill for key, fill in fills if key != "_fillvalue" or not np.isnan(fill))
    if not request.plane:
        dim = entry.dims[axes[2]] if entry.dims else None
        product.band_names = _band_names(entries, dim, tags, product.cube.layout.shape[2])
        if request.band_count is None:
            _read_wavelengths(product, entries, dim, tags, where)
        if "scale_known" in tags and "response" in entries and product.wavelength is not None:  # Our own
            product.response = list(map(str, entries["response"].load()))
        _read_good_bands(product, entries, tags)
        _read_quality(product, entries, entry, axes)
        if planes:
            _report_planes(product, entries, planes, request)
        product.convention = _stac_convention(entries)
        _read_scale(product, entry, tags)
    read_coords(product, entries, [entry.dims[axis] for axis in axes[:2]] if entry.dims else [], tags)
    if tags.get("geometry") in ("sensor", "map"):
        product.geometry = tags["geometry"]
    elif "spatial_ref" in product.coords:
        product.geometry = "map"
    return product


def _find_scene(entries: Entries, request: Request, ordered: bool, where: object) -> tuple[Entry, list[str]]:
    """The scene's array, and the variables that it was stacked from, if it was."""
    if request.variable:
        may_stack = request.variable not in entries
    else:
        may_stack = not any(
            e.numeric and not e.is_coord and e.rank > 2 and not is_plane(e) for e in entries.values()
        )
    if may_stack and not request.plane and (planes := choose_planes(entries, request, ordered)):
        return stack_planes(entries, planes), planes
    name = choose_variable(entries, request, where)
    if name is None and len(entries) == 1:
        name = next(iter(entries))
    if name is None:
        raise InputError(f"{where} holds no array with the axes y, x and band; it has {listing(entries)}")
    return entries[name], []


def _report_planes(product: Product, entries: Entries, planes: list[str], request: Request) -> None:
    if not request.variable:
        product.leave_out([name for name in image_planes(entries) if name not in planes])
    if product.wavelength is None and not all(map(band_key, product.band_names or planes)):
        shown = planes if len(planes) <= 16 else [*planes[:3], "...", planes[-1]]
        product.notes.append(f"The bands are the variables {', '.join(shown)}, in that order.")


def _single_values(entries: Entries) -> dict[str, Any]:
    """The coordinates of one value, in which stackstac keeps an item's properties."""
    single = {name: e for name, e in entries.items() if e.is_coord and np.prod(e.shape) == 1 and not e.attrs}
    return {name.lower(): plain(entry.load().item()) for name, entry in single.items()}


def _band_names(entries: Entries, dim: str | None, tags: Mapping[str, Any], bands: int) -> list[str] | None:
    """Of the lists that label the bands, the first that has the names of bands in it, or else the first."""
    texts = [entries.get(name) for name in ("band_name", "band_names", dim or "band", "common_name")]
    lists = [e.load().tolist() for e in texts if e and e.shape == (bands,) and e.dtype.kind in "OSUT"]
    lists += [tags.get(key) for key in ("long_name", "band_names", "descriptions")]
    found = [[str(plain(name)) for name in names] for names in lists if np.shape(names) == (bands,)]
    return next((names for names in found if any(map(band_key, names))), next(iter(found), None))


def _read_good_bands(product: Product, entries: Entries, tags: Mapping[str, Any]) -> None:
    good, _ = _per_band(entries, tags, _GOOD, product.cube.layout.shape[2])
    product.good_band = None if good is None else good != 0
    windows = [
        numbers(value) for key, value in tags.items() if re.fullmatch(r"band_window_\d+_nanometers", key)
    ]
    product.bad_ranges = [(window[0], window[1]) for window in windows if len(window) == 2]


def _read_quality(product: Product, entries: Entries, scene: Entry, axes: tuple[int, ...]) -> None:
    for name, entry in entries.items():
        if entry is not scene and is_plane(entry) and quality.is_quality_layer(leaf(name), entry.attrs):
            if entry.dims and scene.dims and {scene.dims[axis] for axis in axes[:2]} <= set(entry.dims):
                cube = entry.cube(tuple(entry.dims.index(scene.dims[axis]) for axis in axes[:2]))
            else:
                cube = entry.cube((len(entry.shape) - 2, len(entry.shape) - 1))
            if cube.layout.shape[:2] == product.cube.layout.shape[:2] and entry.rank <= 2:
                product.layers.append((leaf(name), cube, entry.attrs))
            else:
                product.warn(f"The quality layer {name} is not on the scene's grid, and is not used.")


def _stac_convention(entries: Entries) -> Convention | None:
    """The scale and offset that stackstac copied from the item, whether or not it applied them."""
    stated = entries["raster:bands"].load().ravel() if "raster:bands" in entries else ()
    terms = {
        (b["scale"], b.get("offset", 0)) for b in stated if isinstance(b, dict) and b.get("scale", 1) < 1e-3
    }
    if len(terms) != 1:
        return None
    gain, offset = terms.pop()
    known = next((known for known in CONVENTIONS if known.offset == offset), Convention)
    return Convention("its STAC item", "", 1 / gain, offset, (), known.darkest) if gain > 0 else None


def _per_band(
    entries: Entries, tags: Mapping[str, Any], pattern: str, bands: int
) -> tuple[np.ndarray | None, str | None]:
    for entry in named(entries, pattern, bands):
        return decoded(entry).values.ravel(), entry.attrs.get("units") or entry.attrs.get("Units")
    for key, value in tags.items():
        if re.fullmatch(pattern, tag_key(key)) and len(values := numbers(value)) == bands:
            if np.isnan(values).all():
                continue
            return values, None
    return None, None


def _read_wavelengths(
    product: Product, entries: Entries, dim: str | None, tags: Mapping[str, Any], where: object
) -> None:
    bands = product.cube.layout.shape[2]
    centres, unit = _per_band(entries, tags, WAVELENGTH, bands)
    if centres is None and dim and named(entries, re.escape(dim), bands):
        values, unit = _per_band(entries, {}, re.escape(dim), bands)
        # Small whole numbers along the band axis are band numbers, perhaps with gaps.
        if values is not None and (values.min() >= 300 or np.any(values % 1)):
            centres = values
    if centres is not None and not (product.band_names and np.isnan(centres).any()):
        unit = unit or next((tags[key] for key in tags if re.fullmatch(WAVELENGTH_UNIT, key)), None)
        widths, _ = _per_band(entries, tags, FWHM, bands)
        product.wavelength, product.fwhm = to_nanometres(centres, unit and str(unit), widths)
    elif product.band_names:
        product.wavelength = from_band_names(product.band_names)
    elif other := [entry for entry in named(entries, WAVELENGTH) if entry.rank == 1]:
        count = max(other[0].shape)
        product.warn(f"{where} has {count} wavelengths for {bands} bands, so they are not used.")


def _read_scale(product: Product, entry: Entry, tags: Mapping[str, Any]) -> None:
    gain, offset = numbers(tags.get("scale_factor", 1)), numbers(tags.get("add_offset", 0))
    if not len(gain) or not len(offset):
        raise InputError("The scene's scale_factor and add_offset must be numbers; correct them")
    if np.ptp(gain) == 0 and gain[0] >= 100 and not offset.any():
        product.scale = float(gain[0])
        product.notes.append(f"The scale factor {gain[0]:g} is taken as a divisor.")
    else:
        product.set_packing(gain, offset)
    stated = numbers(tags.get("reflectance_scale_factor"))
    if product.scale is None and len(stated) == 1 and stated[0] > 0:
        product.scale = float(stated[0])
    product.offset_known |= tags.get("offset_known") == 1
    units = str(entry.attrs.get("units", entry.attrs.get("Unit", ""))).strip()
    product.per_steradian = bool(re.fullmatch(r"sr\W*-1\W?|(1 ?/ ?|per )(sr|steradian)", units.lower()))
    if units.lower() in ("%", "percent"):
        product.scale = 100 * (product.scale or 1)
    elif re.search(r"W.*sr", units):
        product.units = units
        product.doubt_scale()
    elif product.scale is None and tags.get("scale_known") == 1:
        product.scale = 1.0
