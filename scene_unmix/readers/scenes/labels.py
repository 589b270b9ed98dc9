"""What the names and attributes around an array say of its bands, units, place and time."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.dates import stated_day
from scene_unmix.core.notes import Notes, warn
from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.geo import grid
from scene_unmix.geo.crs import DEGREES, to_wkt
from scene_unmix.readers.conventions import CONVENTIONS, Convention
from scene_unmix.readers.scenes.product import Cube, Product, Request, StackedCube
from scene_unmix.readers.scenes.values import is_quality_layer
from scene_unmix.readers.scenes.variables import (
    Entries,
    Entry,
    as_json,
    choose_variable,
    decoded,
    dim_role,
    find_axes,
    find_entries,
    is_time,
    leaf,
    list_arrays,
    numbers_in,
)
from scene_unmix.readers.sensors import band_key, band_order
from scene_unmix.readers.wavelengths import (
    FWHM,
    WAVELENGTH,
    WAVELENGTH_UNIT,
    from_band_names,
    tag_key,
    to_nanometres,
)

_PER_BAND = {"scale_factor": 1, "add_offset": 0, "fwhm": np.nan, "bbl": 1}
_GOOD = r"good_bands?|good_wavelengths|bbl"
_FILL_KEYS = ("_fillvalue", "missing_value", "fill_value", "nodata", "nodatavals", "data_ignore_value")
_DEGREE_NAMES = ("lat", "lon", "latitude", "longitude")

# The tags that state the time, the most trusted first, and then the names that may hold it.
# TIFF's own DateTime is when the file was written.
_TIME_LABELS = (
    "time_coordinate",
    "acquired",
    "datetime|start_datetime|(product_)?start_?time|time_coverage_start|sensing_time",
    "acquisition_?(date)?_?(time)?|date_acquired",
    "landsat_product_id|product_uri|band_files",
    "id",
    "file_id",
)


def describe(
    entries: Entries, attrs: Mapping[str, Any], request: Request, form: str, where: object
) -> Product:
    """Find the scene among `entries`. `where` is their file or else a noun, and `attrs` are the file's."""
    if "format_version" in attrs and "abundance" in entries and request.variable is None:
        raise InputError(f"{where} is an unmixing result, not a scene")
    entry, planes = _find_scene(entries, request, form == "memory", where)
    if not entry.numeric:
        raise InputError(f"{where} holds {entry.dtype} values, where a scene needs real numbers")
    tags = {re.sub(r"\s+", "_", key.lower()): value for key, value in {**attrs, **entry.attrs}.items()}
    counts = [max(found.shape, default=1) for found in find_entries(entries, WAVELENGTH) if found.rank == 1]
    counts += [len(numbers_in(value)) for key, value in tags.items() if re.fullmatch(WAVELENGTH, key)]
    axes = find_axes(entry, request, request.band_count or next(iter(counts), None), where)
    product = Product(
        entry.cube(axes), form, [where] if isinstance(where, Location) else [], entry.dtype.name
    )
    product.labels = _single_values(entries) | tags | _time_coordinate(entries)
    if "open_options" in tags:  # A scene that was opened before
        product.notes += Notes.of("kept", tags.get("notes", []))
    fills = [(key, float(fill)) for key in _FILL_KEYS for fill in numbers_in(tags.get(key))]
    # xarray gives every float array a _FillValue of NaN, so that one says nothing.
    product.fill = tuple(fill for key, fill in fills if key != "_fillvalue" or not np.isnan(fill))
    if not request.plane:
        dim = entry.dims[axes[2]] if entry.dims else None
        product.band_names = _band_names(entries, dim, tags, product.band_count)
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
    _read_coords(product, entries, [entry.dims[axis] for axis in axes[:2]] if entry.dims else [], tags)
    if tags.get("geometry") in ("sensor", "map"):
        product.geometry = tags["geometry"]
    elif "spatial_ref" in product.coords:
        product.geometry = "map"
    return product


def acquired(labels: Mapping[str, Any]) -> str | None:
    """When the scene was taken, in UTC: 2023-06-01T10:15:59, or 2023-06-01 where no time is given."""
    texts = (str(labels[key]) for pattern in _TIME_LABELS for key in labels if re.fullmatch(pattern, key))
    return next(filter(None, map(stated_day, texts)), None)


def _find_scene(entries: Entries, request: Request, ordered: bool, where: object) -> tuple[Entry, list[str]]:
    """The scene's array, and the variables that it was stacked from, if it was."""
    if request.variable:
        may_stack = request.variable not in entries
    else:
        may_stack = not any(
            e.numeric and not e.is_coord and e.rank > 2 and not _is_plane(e) for e in entries.values()
        )
    if may_stack and not request.plane and (planes := _choose_planes(entries, request, ordered)):
        return _stack_planes(entries, planes), planes
    name = choose_variable(entries, request, where)
    if name is None and len(entries) == 1:
        name = next(iter(entries))
    if name is None:
        raise InputError(f"{where} holds no array with the axes y, x and band; it has {list_arrays(entries)}")
    return entries[name], []


def _is_plane(entry: Entry) -> bool:
    """Whether it is one image, or one for each time."""
    if not entry.dims:
        return entry.numeric and len(entry.shape) == 2
    lengths = zip(entry.dims, entry.shape, strict=True)
    axes = [dim for dim, size in lengths if not is_time(dim) and (size > 1 or dim_role(dim) in ("y", "x"))]
    return entry.numeric and len(axes) == 2


def _choose_planes(entries: Entries, request: Request, ordered: bool) -> list[str]:
    """The variables that are the bands, in order; none if the scene is not stored that way.

    `ordered` says that the order of `entries` is their owner's, and not that of a file's index.
    """
    planes, wanted = _image_planes(entries), request.variable
    if wanted and "," in wanted:
        names = [name.strip() for name in wanted.split(",")]
        if unknown := [name for name in names if name not in planes]:
            raise InputError(f"There is no band '{unknown[0]}'; the variables are {list_arrays(entries)}")
        return names
    families: dict[str, list[str]] = {}
    for name in planes:
        if match := re.fullmatch(r"(\D+?)_?\d+(\.\d+)?[aA]?(_?nm|_\d+m)?", leaf(name)):
            families.setdefault(match[1], []).append(name)
    families = {prefix: names for prefix, names in families.items() if len(names) > 2}
    if wanted:
        return band_order(families.get(wanted, []))
    named = [name for name in planes if band_key(leaf(name))]
    if len({band_key(leaf(name)) for name in named}) == len(named) > 1:
        families = {key: names for key, names in families.items() if not set(names) <= set(named)}
        families["named bands"] = named
    if len(families) > 1:
        raise InputError(
            f"The file holds several sets of bands ({', '.join(families)}); choose one with --variable, "
            "which also takes a list of names"
        )
    chosen = next(iter(families.values()), [])
    if request.band_count == len(planes) > max(len(chosen), 1) or (
        not chosen and len(planes) > 2 and entries[planes[0]].dims
    ):
        chosen = planes
    numbered = all(re.search(r"\d[aA]?$", name) for name in chosen)
    return chosen if ordered and not numbered else band_order(chosen)


def _image_planes(entries: Entries) -> list[str]:
    """The planes that are neither coordinates nor quality flags."""
    return [
        name
        for name, entry in entries.items()
        if _is_plane(entry)
        and not (entry.is_coord or dim_role(leaf(name)) or is_quality_layer(leaf(name), entry.attrs))
        and not any(dim_role(dim) == "band" and size > 1 for dim, size in zip(entry.dims, entry.shape))  # noqa: B905
        and not name.endswith(("_bnds", "_bounds"))
    ]


def _stack_planes(entries: Entries, names: Sequence[str]) -> Entry:
    planes = [entries[name] for name in names]
    first = planes[0]
    for name, plane in zip(names, planes, strict=True):
        if (plane.shape, plane.dims) != (first.shape, first.dims):
            raise InputError(
                f"The bands {names[0]} {first.shape} and {name} {plane.shape} lie on different grids; "
                "resample them to one, or list those of one grid with --variable"
            )
    labels, titles = [leaf(name) for name in names], [plane.attrs.get("long_name") for plane in planes]
    titled = all(map(band_key, titles)) and len(set(map(str, titles))) == len(titles)
    attrs = first.attrs | {"long_name": titles if titled and not any(map(band_key, labels)) else labels}
    for key in {key for plane in planes for key in plane.attrs}:
        if key in _PER_BAND or re.fullmatch(WAVELENGTH, key):
            attrs[key] = [np.ravel(plane.attrs.get(key, _PER_BAND.get(key, np.nan)))[0] for plane in planes]
        elif key in ("_FillValue", "nodata", "missing_value"):
            attrs[key] = np.concatenate([np.ravel(plane.attrs.get(key, [])) for plane in planes]).tolist()

    def cube(axes: tuple[int, ...]) -> Cube:
        return StackedCube(tuple(plane.cube(axes[:2]) for plane in planes))

    dims = [f"one_{dim}" if dim_role(dim) == "band" else dim for dim in first.dims or ("y", "x")]
    dtype = np.result_type(*(plane.dtype for plane in planes))
    return Entry((*first.shape, len(planes)), dtype, first.load, cube, (*dims, "band"), attrs)


def _single_values(entries: Entries) -> dict[str, Any]:
    """The coordinates of one value, in which stackstac keeps an item's properties."""
    single = {name: e for name, e in entries.items() if e.is_coord and np.prod(e.shape) == 1 and not e.attrs}
    return {name.lower(): as_json(entry.load().item()) for name, entry in single.items()}


def _time_coordinate(entries: Entries) -> dict[str, str]:
    """The label `time_coordinate`, if the file has a time axis of one step."""
    for name, entry in entries.items():
        if is_time(leaf(name)) and np.prod(entry.shape) == 1:
            variable = xr.Variable((), np.ravel(entry.load())[0], entry.attrs)
            try:
                time = xr.decode_cf(xr.Dataset({"time": variable}))["time"].values
            except ValueError, OverflowError:  # Units or a calendar that NumPy has no dates for
                continue
            return {"time_coordinate": str(time)}
    return {}


def _band_names(entries: Entries, dim: str | None, tags: Mapping[str, Any], bands: int) -> list[str] | None:
    """The bands' labels. Where there are several lists, one with known names of bands is preferred."""
    texts = [entries.get(name) for name in ("band_name", "band_names", dim or "band", "common_name")]
    lists = [e.load().tolist() for e in texts if e and e.shape == (bands,) and e.dtype.kind in "OSUT"]
    lists += [tags.get(key) for key in ("long_name", "band_names", "descriptions")]
    found = [[str(as_json(name)) for name in names] for names in lists if np.shape(names) == (bands,)]
    return next((names for names in found if any(map(band_key, names))), next(iter(found), None))


def _read_wavelengths(
    product: Product, entries: Entries, dim: str | None, tags: Mapping[str, Any], where: object
) -> None:
    bands = product.band_count
    centres, unit = _per_band(entries, tags, WAVELENGTH, bands)
    if centres is None and dim and find_entries(entries, re.escape(dim), bands):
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
    elif other := [entry for entry in find_entries(entries, WAVELENGTH) if entry.rank == 1]:
        count = max(other[0].shape)
        product.notes.guess(
            "unused_wavelengths", f"{where} has {count} wavelengths for {bands} bands, so they are not used."
        )


def _per_band(
    entries: Entries, tags: Mapping[str, Any], pattern: str, bands: int
) -> tuple[np.ndarray | None, str | None]:
    for entry in find_entries(entries, pattern, bands):
        return decoded(entry).values.ravel(), entry.attrs.get("units") or entry.attrs.get("Units")
    for key, value in tags.items():
        if re.fullmatch(pattern, tag_key(key)) and len(values := numbers_in(value)) == bands:
            if np.isnan(values).all():
                continue
            return values, None
    return None, None


def _read_good_bands(product: Product, entries: Entries, tags: Mapping[str, Any]) -> None:
    good, _ = _per_band(entries, tags, _GOOD, product.band_count)
    product.good_band = None if good is None else good != 0
    windows = [
        numbers_in(value) for key, value in tags.items() if re.fullmatch(r"band_window_\d+_nanometers", key)
    ]
    product.bad_ranges = [(window[0], window[1]) for window in windows if len(window) == 2]


def _read_quality(product: Product, entries: Entries, scene: Entry, axes: tuple[int, ...]) -> None:
    for name, entry in entries.items():
        if entry is not scene and _is_plane(entry) and is_quality_layer(leaf(name), entry.attrs):
            if entry.dims and scene.dims and {scene.dims[axis] for axis in axes[:2]} <= set(entry.dims):
                cube = entry.cube(tuple(entry.dims.index(scene.dims[axis]) for axis in axes[:2]))
            else:
                cube = entry.cube((len(entry.shape) - 2, len(entry.shape) - 1))
            if cube.layout.shape[:2] == product.size and entry.rank <= 2:
                product.layers.append((leaf(name), cube, entry.attrs))
            else:
                product.notes.guess(
                    "unused_quality_layer",
                    f"The quality layer {name} is not on the scene's grid, and is not used.",
                )


def _report_planes(product: Product, entries: Entries, planes: list[str], request: Request) -> None:
    if not request.variable:
        product.leave_out([name for name in _image_planes(entries) if name not in planes])
    if product.wavelength is None and not all(map(band_key, product.band_names or planes)):
        shown = planes if len(planes) <= 16 else [*planes[:3], "...", planes[-1]]
        product.notes.info("band_order", f"The bands are the variables {', '.join(shown)}, in that order.")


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


def _read_scale(product: Product, entry: Entry, tags: Mapping[str, Any]) -> None:
    gain, offset = numbers_in(tags.get("scale_factor", 1)), numbers_in(tags.get("add_offset", 0))
    if not len(gain) or not len(offset):
        raise InputError("The scene's scale_factor and add_offset must be numbers; correct them")
    if np.ptp(gain) == 0 and gain[0] >= 100 and not offset.any():
        product.scale = float(gain[0])
        product.notes.info("scale_is_divisor", f"The scale factor {gain[0]:g} is taken as a divisor.")
    else:
        product.set_packing(gain, offset)
    stated = numbers_in(tags.get("reflectance_scale_factor"))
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


def _read_coords(product: Product, entries: Entries, dims: Sequence[str], tags: Mapping[str, Any]) -> None:
    """Keep the coordinates that lie on y and x, and put the CRS in `spatial_ref`."""
    renamed = dict(zip(dims, "yx", strict=False))
    listed = [*str(tags.get("coordinates", "")).split(), *dims, *_DEGREE_NAMES]
    mappings = [str(tags.get("grid_mapping", "")).partition(":")[0], "spatial_ref", "crs"]
    shape = product.cube.layout.shape
    sizes = dict(zip(dims, shape, strict=False))
    for path, entry in entries.items():
        name = leaf(path)
        on_grid = tuple(sizes.get(dim) for dim in entry.dims) == entry.shape
        if on_grid and (entry.is_coord or name in listed) and name not in mappings:
            if name not in dims and (name in ("y", "x", "fwhm") or dim_role(name) == "band"):
                continue
            coord = decoded(entry, [renamed[dim] for dim in entry.dims])
            if _can_be_stored(name, coord):
                product.coords[renamed.get(name, name)] = coord
        elif name.lower() in _DEGREE_NAMES and entry.shape == shape[:2] and (on_grid or not entry.dims):
            product.coords[name.lower()[:3]] = decoded(entry, ("y", "x"))

    if dims and dims[0] == "downtrack":  # A swath, whose attributes describe the grid of a lookup table
        product.geometry = "sensor"
        return
    mapping = next((entries[name].attrs for name in mappings if name in entries), {})
    wkt = _find_crs(mapping, tags, product.labels)
    if wkt is None and dims and dims[0].lower() in ("lat", "latitude") and "y" in product.coords:
        wkt = to_wkt(DEGREES)
        product.notes.info("assumed_datum", "Latitude and longitude have no stated datum; WGS 84 is assumed.")
    transform = grid.stated_transform(mapping)
    if transform is None and len(terms := numbers_in(tags.get("geotransform"))) == 6:
        transform = tuple(terms)
    if transform is None:
        if len(terms := numbers_in(tags.get("transform"))) in (6, 9):
            transform = tuple(terms[[2, 0, 1, 5, 3, 4]])  # rasterio's order
        _centre_axes(product, transform, from_stackstac="epsg" in product.coords)
    product.coords = grid.map_coords(wkt, transform, shape) | product.coords


def _can_be_stored(name: str, coord: xr.Variable) -> bool:
    """A result takes the scene's coordinates, but STAC's are sets and tables, with names that no file has."""
    return ":" not in name and (coord.dtype != object or all(isinstance(v, str) for v in coord.values.flat))


def _find_crs(mapping: Mapping[str, Any], *others: Mapping[str, Any]) -> str | None:
    for source in (mapping, *others):
        for key in ("crs_wkt", "spatial_ref", "crs", "epsg", "epsg_code", "proj:epsg", "proj:code"):
            if source.get(key):
                return to_wkt(source[key])
    if "grid_mapping_name" in mapping:
        import pyproj

        try:
            return pyproj.CRS.from_cf(dict(mapping)).to_wkt()
        except (RuntimeError, KeyError) as error:
            text = f"The CF grid mapping is left out, as it has no WKT and pyproj cannot help: {error}"
            warn("unknown_crs", text)
    return None


def _centre_axes(product: Product, transform: grid.Transform | None, from_stackstac: bool) -> None:
    """stackstac's x and y are the corners of pixels: whole pixels from the origin, where centres are not.

    Its grid is snapped to multiples of the pixel size, which tells even when the transform has been lost.
    """
    axes = [product.coords.get(dim) for dim in "xy"]
    if any(axis is None or axis.dtype.kind not in "fi" for axis in axes):
        return
    x, y = (np.asarray(axis, float) for axis in axes)
    steps = np.array([axis[1] - axis[0] if len(axis) > 1 else np.nan for axis in (x, y)])
    if transform is not None and not grid.is_rotated(transform):
        origin, pixel = np.array(transform[::3]), np.array([transform[1], transform[5]])
    elif transform is None and from_stackstac and np.all(np.abs(steps) > 0):
        origin, pixel = np.zeros(2), steps * np.sign(steps) * (1, -1)
    else:
        return
    steps = np.where(np.abs(steps) > 0, steps, pixel)

    def whole(ratio: np.ndarray) -> bool:
        return bool(np.allclose(ratio, np.round(ratio), rtol=0, atol=0.01))

    first = np.array([x[0], y[0]]) - origin
    if np.allclose(np.abs(steps), np.abs(pixel), rtol=1e-3):
        corners = whole(first / pixel)
    else:  # Thinned or averaged since
        corners = from_stackstac and not whole(first / steps - 0.5)
    if corners:
        for dim, values, size in zip("xy", (x, y), pixel, strict=True):
            product.coords[dim] = xr.Variable(dim, values + size / 2, product.coords[dim].attrs)
        product.notes.info(
            "pixel_corners", "x and y were the corners of the pixels, and are now their centres."
        )
