"""NetCDF and HDF5 files, and the products that come in them: EMIT, PRISMA, NEON and Tanager."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.extras import require
from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.geo.crs import to_wkt, utm_wkt
from scene_unmix.geo.grid import Transform, map_coords, position_coords
from scene_unmix.geo.rasters import LOOKUP, lookup_coord
from scene_unmix.readers.envi_header import Header, read_map_info
from scene_unmix.readers.scenes.labels import describe
from scene_unmix.readers.scenes.product import Cube, Layout, Mask, Product, Request, StackedCube
from scene_unmix.readers.scenes.variables import Entries, Entry, as_json, leaf, list_arrays, variable_entry
from scene_unmix.readers.wavelengths import to_nanometres

_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS", "_NCProperties")

# Where NEON and HDF-EOS keep what others make attributes of the file: in arrays of text, and on groups
_TEXTS = {"epsg code": "epsg", "map_info": "map info", "structmetadata.0": "structure"}
_OF_GROUPS = r"epsg(_code)?|band_window_\d+_nanometers"

_EMIT_GAP = -0.01  # Stands in the bands where no reflectance was retrieved.
_EMIT_FLAGS = ("cloud", "cirrus", "spacecraft", "dilated-cloud", "spectf-cloud")
_EMIT_DIMS = ("downtrack", "crosstrack")
_PRISMA = "HDFEOS/SWATHS/PRS_"
_PRISMA_METRES = 30.0


@dataclass(frozen=True)
class HdfCube(Cube):
    file: Location
    path: str
    layout: Layout

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        with open_hdf(self.file) as root:
            return root[self.path][index]


@dataclass(frozen=True)
class ClassicCube(Cube):
    file: Location
    name: str
    layout: Layout

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        with _open_classic(self.file) as dataset:
            return dataset.variables[self.name][index].values


def open_netcdf4(file: Location, request: Request) -> Product:
    with open_hdf(file) as root:
        entries, attrs = hdf_entries(file, root), hdf_attrs(root)
        if any(path.startswith(_PRISMA) for path in entries):
            return _open_prisma(file, entries, attrs)
        if _is_emit(entries, attrs):
            return _open_emit(file, entries, attrs, request)
        form = "netcdf" if any(entry.dims for entry in entries.values()) else "hdf5"
        return describe(entries, _scattered_attrs(root, entries, file) | attrs, request, form, file)


def open_netcdf3(file: Location, request: Request) -> Product:
    def cube(name: str, shape: tuple[int, ...], axes: tuple[int, ...]) -> Cube:
        return ClassicCube(file, name, Layout(shape, axes))

    with _open_classic(file) as dataset:
        entries = {
            str(name): replace(variable_entry(item, False), cube=partial(cube, str(name), item.shape))
            for name, item in dataset.variables.items()
        }
        return describe(entries, as_json(dataset.attrs), request, "netcdf", file)


@contextmanager
def open_hdf(file: Location) -> Iterator[Any]:
    h5py = require("h5py", "hdf", f"Reading {file.name} (HDF5)")
    with ExitStack() as stack:
        source = file.url if file.is_local else stack.enter_context(file.open())
        yield stack.enter_context(h5py.File(source, "r"))


def hdf_attrs(node: Any) -> dict[str, Any]:
    keys = [key for key in node.attrs if key not in _BOOKKEEPING and not key.startswith("_Netcdf4")]
    return {key: as_json(node.attrs[key]) for key in keys}


def hdf_entries(file: Location, root: Any) -> dict[str, Entry]:
    """Every array by its path. They can be loaded, and made cubes of, while `root` is open."""
    entries = {}

    def visit(path: str, node: Any) -> None:
        # NetCDF stores a dimension without coordinates as an array of zeros.
        if getattr(node, "shape", None) is not None and "not a netCDF var" not in str(node.attrs.get("NAME")):
            entries[path] = _entry(file, path, node)

    root.visititems(visit)
    return entries


def _open_prisma(file: Location, entries: Entries, attrs: Mapping[str, Any]) -> Product:
    level = next((name for name in ("L2D", "L2C") if _prisma_path(name, "Vnir") in entries), None)
    if level is None:
        raise InputError(f"{file} is a PRISMA product without surface reflectance; order it as L2C or L2D")
    try:
        cubes = [entries[_prisma_path(level, detector)] for detector in ("Vnir", "Swir")]
        table = np.hstack([_prisma_bands(attrs, detector) for detector in ("Vnir", "Swir")])
        grid = _prisma_grid(attrs, cubes[0].shape[::2]) if level == "L2D" else {}
    except KeyError as error:
        raise InputError(f"{file} lacks PRISMA's {error}; download it again") from None
    if [cube.shape[1] for cube in cubes] != [np.size(attrs[f"List_Cw_{name}"]) for name in ("Vnir", "Swir")]:
        raise InputError(f"{file}: the cubes are not (row, band, column) with one wavelength for each band")
    keep = [int(band) for band in np.argsort(table[0], kind="stable") if table[0, band] > 0]
    centres, widths, gain, offset = table[:, keep]
    cube = StackedCube(tuple(entry.cube((0, 2, 1)) for entry in cubes), tuple(keep))
    product = Product(cube, "prisma", [file], cubes[0].dtype.name, coords=grid)
    product.wavelength, product.fwhm = to_nanometres(centres, "nm", widths)
    product.labels["start_time"] = attrs.get("Product_StartTime")
    product.set_packing(gain, offset)
    product.geometry = "map" if level == "L2D" else "sensor"
    for name, field, units in (("lat", "Latitude", "degrees_north"), ("lon", "Longitude", "degrees_east")):
        entry = entries.get(f"{_PRISMA}L2C_HCO/Geolocation Fields/{field}")
        if entry and entry.shape == cube.layout.shape[:2]:
            product.coords[name] = xr.Variable(("y", "x"), entry.load(), {"units": units})
    return product


def _prisma_path(level: str, detector: str) -> str:
    return f"{_PRISMA}{level}_HCO/Data Fields/{detector.upper()}_Cube"


def _prisma_bands(attrs: Mapping[str, Any], detector: str) -> np.ndarray:
    """Rows of centre (0 where the band is unused), width, gain and offset."""
    centres = np.ravel(attrs[f"List_Cw_{detector}"]) * (
        np.ravel(attrs.get(f"List_Cw_{detector}_Flags", 1)) != 0
    )
    low, high = attrs[f"L2Scale{detector}Min"], attrs[f"L2Scale{detector}Max"]
    widths = np.ravel(attrs.get(f"List_Fwhm_{detector}", 0))
    return np.array(np.broadcast_arrays(centres, widths, (high - low) / 65535, low), float)


def _prisma_grid(attrs: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, xr.Variable]:
    """The stated corners are the centres of the corner pixels, unless they span whole pixels."""
    west, north = attrs["Product_ULcorner_easting"], attrs["Product_ULcorner_northing"]
    east = attrs.get("Product_LRcorner_easting", attrs.get("Product_URcorner_easting"))
    size, margin = _PRISMA_METRES, 0.5
    if east is not None and shape[1] > 1:
        if abs(east - west - size * shape[1]) < 1:
            margin = 0.0
        elif abs(east - west - size * (shape[1] - 1)) > size:
            size = (east - west) / (shape[1] - 1)
    transform = (west - margin * size, size, 0.0, north + margin * size, 0.0, -size)
    return map_coords(to_wkt(int(attrs["Epsg_Code"])), transform, shape)


def _is_emit(entries: Entries, attrs: Mapping[str, Any]) -> bool:
    in_swath = any(entry.dims[:2] == _EMIT_DIMS for entry in entries.values())
    return "location/glt_x" in entries or (
        in_swath and "EMIT" in f"{attrs.get('sensor')} {attrs.get('title')}"
    )


def _open_emit(file: Location, entries: Entries, attrs: Mapping[str, Any], request: Request) -> Product:
    if request.plane and "mask" in entries:
        product = Product(entries["mask"].cube((0, 1, 2)), "emit", [file])
        _add_flags(product, entries, request)
        return product
    variable = request.variable or next(
        (name for name in ("reflectance", "radiance") if name in entries), None
    )
    if variable is None:
        raise InputError(
            f"{file} is an EMIT file without reflectance: it has {list_arrays(entries)}; "
            "name the granule's EMIT_L2A_RFL file instead"
        )
    # The file's own transform and CRS describe the lookup table's grid, not the cube's.
    product = describe(entries, {"geometry": "sensor"}, replace(request, variable=variable), "emit", file)
    product.labels["start_time"] = attrs.get("time_coverage_start")
    if variable == "reflectance":
        product.scale = product.scale or 1.0
        product.fill += (-9999.0, _EMIT_GAP)
    if product.wavelength is None and request.band_count is None:
        product.notes.info(
            "no_wavelengths", "The file has lost its sensor_band_parameters group, and so its wavelengths."
        )
    _add_lookup(product, entries, attrs)
    _add_mask_file(product, file, request)
    return product


def _add_flags(product: Product, entries: Entries, request: Request) -> None:
    names = [str(name).lower() for name in entries["sensor_band_parameters/mask_bands"].load()]
    flags = {
        "-".join(name.removesuffix("flag").replace("_", " ").split()): band
        for band, name in enumerate(names)
        if name.endswith("flag")
    }
    chosen = product.choose_flags(request, list(flags), _EMIT_FLAGS)
    product.masks.append(Mask(entries["mask"].cube((0, 1, 2)), tuple(flags[flag] for flag in chosen)))


def _add_lookup(product: Product, entries: Entries, attrs: Mapping[str, Any]) -> None:
    if not {"location/glt_x", "location/glt_y"} <= entries.keys() or "geotransform" not in attrs:
        product.notes.info("no_lookup", "The file has no lookup table, so results stay in sensor geometry.")
        return
    rows, cols = (np.nan_to_num(entries[f"location/glt_{axis}"].load()).clip(0) for axis in "yx")
    shape = product.cube.layout.shape
    if rows.max() > shape[0] or cols.max() > shape[1]:
        product.notes.guess(
            "unused_lookup", "The lookup table belongs to a larger scene than this crop, and is not used."
        )
        return
    wkt = to_wkt(attrs.get("spatial_ref", 4326))
    product.coords[LOOKUP] = lookup_coord(rows, cols, wkt, tuple(attrs["geotransform"]))
    product.coords |= position_coords(shape)


def _add_mask_file(product: Product, file: Location, request: Request) -> None:
    if request.quality == ("none",):
        return
    masks = _mask_files(file)
    for mask in masks:
        try:
            with open_hdf(mask) as root:
                entries = hdf_entries(mask, root)
                if entries["mask"].shape[:2] != product.size:
                    continue
                _add_flags(product, entries, request)
        except (OSError, KeyError) as error:
            raise InputError(
                f"Cannot use the mask {mask} ({error}); replace it, or use --quality none"
            ) from None
        product.files.append(mask)
        product.notes.info("mask_file", f"The flags are those of {mask.name}.")
        return
    if not request.has_mask:
        product.choose_flags(request, [], _EMIT_FLAGS)
        cause = (
            f"{masks[0].name} has another size" if masks else "No EMIT_L2A_MASK file lies beside the scene"
        )
        product.notes.guess(
            "no_quality_layer",
            f"{cause}, so clouds are not left out; give the mask with --mask, or use --quality none.",
        )


def _mask_files(file: Location) -> list[Location]:
    """The masks of the same time stamp, newest version first. Newer names have no orbit and scene."""
    guess = file.name.replace("_RFL_", "_MASK_")
    stamp = re.search(r"\d{8}T\d{6}", file.name, re.IGNORECASE)
    pattern = rf"EMIT_L2A_MASK_(\d+_)?{stamp[0]}.*\.nc" if stamp else re.escape(guess)
    names = {name for name in file.parent.names() if re.fullmatch(pattern, name, re.IGNORECASE)}
    if file.parent.child(guess).is_file():  # A web server may list nothing.
        names.add(guess)

    def rank(name: str) -> tuple[int, bool, str]:
        version = re.search(r"_MASK_(\d+)_", name)
        return int(version[1]) if version else 0, name == guess, name

    return [file.parent.child(name) for name in sorted(names - {file.name}, key=rank, reverse=True)]


def _scattered_attrs(root: Any, entries: Entries, where: object) -> dict[str, Any]:
    groups = {path.rsplit("/", depth)[0] for path in entries for depth in range(1, path.count("/") + 1)}
    attrs = {
        key.lower(): value
        for group in sorted(groups)
        for key, value in hdf_attrs(root[group]).items()
        if re.fullmatch(_OF_GROUPS, key.lower())
    }
    texts = Header(str(where))
    for path, entry in entries.items():
        if entry.rank == 0 and (key := _TEXTS.get(leaf(path).lower())):
            texts[key] = str(entry.load().item()).strip("{} ")
    wkt, transform = read_map_info(texts) if "map info" in texts else _eos_grid(texts.get("structure", ""))
    if code := texts.get("epsg") or attrs.get("epsg") or attrs.get("epsg_code"):
        wkt = to_wkt(code) or wkt
    return attrs | {key: value for key, value in (("crs_wkt", wkt), ("geotransform", transform)) if value}


def _eos_grid(structure: str) -> tuple[str | None, Transform | None]:
    """The CRS and transform of a file's only grid, if that is in metres."""
    terms: dict[str, list[str]] = {}
    for key, value in re.findall(r"(\w+)=\(?([^\s)]+)", structure):
        terms.setdefault(key, []).append(value)
    try:
        (cols,), (rows,), (projection,) = terms["XDim"], terms["YDim"], terms["Projection"]
        (first,), (last,) = terms["UpperLeftPointMtrs"], terms["LowerRightMtrs"]
        west, north, east, south = map(float, f"{first},{last}".split(","))
        transform = (west, (east - west) / int(cols), 0.0, north, 0.0, (south - north) / int(rows))
        zone = int(terms["ZoneCode"][0]) if projection.endswith("UTM") and "ZoneCode" in terms else 0
    except KeyError, ValueError, ZeroDivisionError:
        return None, None
    if projection.endswith("GEO"):  # Its corners are packed degrees, minutes and seconds.
        return None, None
    return utm_wkt(abs(zone), south=zone < 0) if zone else None, transform


@contextmanager
def _open_classic(file: Location) -> Iterator[xr.Dataset]:
    source = file.url if file.is_local else file.read(0, file.size())
    with xr.open_dataset(source, engine="scipy", decode_cf=False, cache=False) as dataset:
        yield dataset


def _entry(file: Location, path: str, node: Any) -> Entry:
    def load() -> np.ndarray:
        return np.asarray(node.asstr()[()] if node.dtype.kind in "OS" else node[()])

    def cube(axes: tuple[int, ...]) -> Cube:
        return HdfCube(file, path, Layout(node.shape, axes, node.chunks))

    return Entry(node.shape, node.dtype, load, cube, _dims(path, node), hdf_attrs(node))


def _dims(path: str, node: Any) -> tuple[str, ...]:
    if node.ndim == 1 and node.is_scale:
        return (leaf(path),)
    names = tuple(leaf(axis[0].name) if len(axis) else axis.label for axis in node.dims)
    return names if all(names) else ()
